-- One output row for each input row: its host's rolling p90 and its outlier score, in time order.
-- One list of whole rows keeps times and values together when times repeat.
WITH streams AS (
    SELECT host, list({'ts': ts, 'ms': ms} ORDER BY ts, ms) AS events
    FROM 'requests/*.parquet' GROUP BY host
), series AS (
    SELECT host, [e.ts FOR e IN events] AS times, [e.ms FOR e IN events] AS latencies FROM streams
)
SELECT host, unnest(times) AS ts, unnest(latencies) AS ms,
       unnest(hermite_ewgh_quantile(latencies, 0.9, 0.01)) AS p90,
       unnest(hermite_ewgh_rank(latencies, 0.01)) AS score
FROM series ORDER BY host, ts, ms;
