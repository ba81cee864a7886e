-- Keep one sketch for each host and hour, then answer for whole days without the raw rows.
CREATE OR REPLACE TEMP TABLE hourly AS
SELECT host, date_trunc('hour', ts) AS hour, hermite_sketch(ms) AS sketch
FROM 'requests/*.parquet' GROUP BY ALL;

SELECT host, hour::DATE AS day, hermite_quantile(hermite_merge(sketch), 0.99) AS p99
FROM hourly GROUP BY ALL ORDER BY ALL;
