-- Add the days that a stored table lacks, so that running it twice changes nothing.
-- Run it once a day is complete, with `hq-sql sql --database FILE` to keep the table.
CREATE TABLE IF NOT EXISTS daily (host VARCHAR, day DATE, sketch BLOB);

INSERT INTO daily
SELECT host, ts::DATE, hermite_sketch(ms) FROM 'requests/*.parquet'
WHERE ts::DATE NOT IN (SELECT day FROM daily)
GROUP BY ALL;

SELECT host, count(*) AS days, hermite_count(hermite_merge(sketch)) AS requests,
       hermite_quantile(hermite_merge(sketch), 0.99) AS p99
FROM daily GROUP BY host ORDER BY host;
