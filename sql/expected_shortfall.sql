-- The mean of each host's slowest 1% of requests.
SELECT host, hermite_trimmed_mean(hermite_sketch(ms), 0.99, 1) AS expected_shortfall
FROM 'requests/*.parquet' GROUP BY host ORDER BY host;
