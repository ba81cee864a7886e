-- The share of each host's requests that took at most 100 ms.
SELECT host, hermite_cdf(hermite_sketch(ms), 100) AS within_slo
FROM 'requests/*.parquet' GROUP BY host ORDER BY host;
