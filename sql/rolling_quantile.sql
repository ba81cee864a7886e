-- One output row for each input row: its host's rolling p90 and its outlier score, in time order.
WITH requests AS (FROM 'requests/*.parquet')
SELECT host, ts, ms, quantile AS p90, rank AS score
FROM hermite_rolling('requests', ms, ts, 0.9, key := host, alpha := 0.01)
ORDER BY host, ts;
