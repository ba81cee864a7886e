-- Requests beyond their host's p99.9. Reading the limit once a host is much quicker than once a row.
WITH limits AS (
    SELECT host, hermite_quantile(hermite_sketch(ms), 0.999) AS limit_ms
    FROM 'requests/*.parquet' GROUP BY host
)
SELECT ts, host, ms, limit_ms
FROM 'requests/*.parquet' JOIN limits USING (host)
WHERE ms > limit_ms ORDER BY ts;
