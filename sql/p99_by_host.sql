-- The median and p99 of each host, in one pass.
SELECT host, hermite_count(sketch) AS requests,
       hermite_quantile(sketch, 0.5) AS p50, hermite_quantile(sketch, 0.99) AS p99
FROM (SELECT host, hermite_sketch(ms) AS sketch FROM 'requests/*.parquet' GROUP BY host)
ORDER BY host;
