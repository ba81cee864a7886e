-- At each hour, the p99 of that hour and the five before it, from hourly sketches.
WITH hourly AS (
    SELECT host, date_trunc('hour', ts) AS hour, hermite_sketch(ms) AS sketch
    FROM 'requests/*.parquet' GROUP BY ALL
)
SELECT host, hour, hermite_quantile(hermite_merge(sketch) OVER six_hours, 0.99) AS p99
FROM hourly
WINDOW six_hours AS (PARTITION BY host ORDER BY hour RANGE INTERVAL 5 HOURS PRECEDING)
ORDER BY host, hour;
