-- How far each host's distribution moved from one day to the next, the furthest first.
WITH daily AS (
    SELECT host, ts::DATE AS day, hermite_sketch(ms) AS sketch FROM 'requests/*.parquet' GROUP BY ALL
), pairs AS (
    SELECT *, lag(sketch) OVER (PARTITION BY host ORDER BY day) AS previous FROM daily
)
SELECT host, day, hermite_distance(previous, sketch, 'ks') AS ks,
       hermite_distance(previous, sketch, 'wasserstein') AS wasserstein_ms
FROM pairs WHERE previous IS NOT NULL ORDER BY ks DESC;
