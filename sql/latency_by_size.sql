-- Latency by size of request, from one stored pair sketch a day. It makes its own table of requests.
CREATE OR REPLACE TEMP TABLE sized_requests AS
SELECT DATE '2030-01-01' + (i % 7)::INTEGER AS day,
       ceil(exp(7 * (hash(2 * i) / 2 ** 64))) AS kb,
       (5 + kb / 10) * (0.5 - ln((hash(2 * i + 1)::DOUBLE + 1) / 2 ** 64)) AS ms
FROM range(200000) AS rows(i);

CREATE OR REPLACE TEMP TABLE daily_pairs AS
SELECT day, hermite_pair_sketch(kb, ms) AS pair FROM sized_requests GROUP BY day;

SELECT low_kb, high_kb, hermite_count(hermite_given(pair, low_kb, high_kb)) AS requests,
       hermite_quantile(hermite_given(pair, low_kb, high_kb), 0.5) AS p50,
       hermite_quantile(hermite_given(pair, low_kb, high_kb), 0.99) AS p99
FROM (SELECT hermite_merge(pair) AS pair FROM daily_pairs),
     (VALUES (1, 10), (11, 100), (101, 500), (501, 2000)) AS sizes(low_kb, high_kb)
ORDER BY low_kb;
