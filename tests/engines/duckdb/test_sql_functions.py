"""What the SQL functions take and give, in Python's DuckDB, in its shell and in the fallback."""

import re
from datetime import UTC, datetime, timedelta

import duckdb
import numpy as np
import pyarrow as pa
import pytest

from hq_sql import Sketch
from hq_sql.native import functions

ELEVEN = "(SELECT hermite_sketch(range) FROM range(11))"


def row(con, query, *parameters):
    return con.execute(f"SELECT {query}", parameters).fetchall()[0]


def test_every_function_has_an_example_that_runs(native):
    native.execute(
        "CREATE TABLE requests AS SELECT 'web' AS host, range AS ms, make_timestamp(range * 1000000) AS ts, "
        f"{ELEVEN} AS sketch, {ELEVEN} AS previous, "
        "if(range < 5, '0.5', '+Inf') AS le, range AS count, "
        "(SELECT hermite_pair_sketch(range, -range) FROM range(9)) AS pair FROM range(9)"
    )
    listed = native.sql("SELECT function_name FROM duckdb_functions() WHERE function_name ^@ 'hermite_'")
    assert {name for (name,) in listed.fetchall()} == {
        f"hermite_{name}" for name in functions.sql_functions()
    }
    for name, function in functions.sql_functions().items():
        call = f"hermite_{name}({function.example})"
        answers = native.sql(
            f"SELECT {call} FROM requests" if function.routine else f"FROM {call}"
        ).fetchall()
        assert answers[-1][-1] is not None


def test_version_2_of_the_api_describes_every_function(shell):
    listed = shell.sql(
        "SELECT function_name, description, examples[1] FROM duckdb_functions() "
        "WHERE function_name ^@ 'hermite_' ORDER BY ALL"
    )
    assert listed.fetchall() == sorted(
        (f"hermite_{name}", function.description, f"hermite_{name}({function.example})")
        for name, function in functions.sql_functions().items()
    )


def test_accessors_give_the_answers_of_python(sql):
    rng = np.random.default_rng(0)
    sketches = [Sketch(rng.lognormal(size=size)) for size in (1, 30, 200, 50_000)]
    rows = [sketches[i] for i in rng.integers(0, 4, 3000)]
    sql.register("stored", pa.table({"s": [s.to_bytes() for s in rows], "p": (p := rng.random(3000))}))
    calls = {
        "count(s)": lambda s, p: s.count,
        "rank_bound(s)": lambda s, p: s.rank_bound,
        "is_exact(s)": lambda s, p: s.is_exact,
        "quantile(s, p)": lambda s, p: s.quantile(p),
        "quantile(s, [p, 1])": lambda s, p: [s.quantile(p), s.max],
        "quantile_bounds(s, p)": lambda s, p: list(s.quantile_bounds(p)),
        "cdf(s, 3 * p)": lambda s, p: s.cdf(3 * p),
        "pdf(s, 3 * p)": lambda s, p: s.pdf(3 * p),
        "trimmed_mean(s, p, 1)": lambda s, p: s.trimmed_mean(p, 1),
        "histogram(s, [0, p, 9])": lambda s, p: list(s.histogram([0, p, 9])),
    }
    ours = sql.sql(f"SELECT {', '.join(f'hermite_{call}' for call in calls)} FROM stored").fetchall()
    for i in range(0, 3000, 37):
        assert ours[i] == tuple(ask(rows[i], p[i]) for ask in calls.values())


@pytest.mark.parametrize("kind", ["TINYINT", "UBIGINT", "HUGEINT", "FLOAT", "DOUBLE", "DECIMAL(30, 3)"])
def test_approx_quantile_of_numbers(sql, kind):
    values = f"(SELECT nullif(range, 11)::{kind} AS x FROM range(12))"
    calls = ", ".join(f"hermite_approx_quantile(x, {p})" for p in ("0.25", "[0, 0.5, 1]", "NULL"))
    assert row(sql, f"{calls} FROM {values}") == (2.5, [0, 5, 10], None)
    assert row(sql, f"{calls} FROM {values} WHERE false") == (None, None, None)
    assert row(sql, f"hermite_approx_quantile(x, ?) FROM {values}", [0.5, 1.0]) == ([5, 10],)


@pytest.mark.parametrize("size", [1, 10, 100, 1000, 3000, 30_000])
def test_approx_quantile_is_as_near_as_the_two_steps(native, size):
    p = "[0, 0.01, 0.25, 0.5, 0.9, 0.999, 1]"
    values = np.random.default_rng(size).lognormal(size=4 * size)
    native.register("t", pa.table({"x": values, "g": np.arange(4 * size) % 4}))
    calls = (
        f"hermite_approx_quantile(x, {p}), hermite_quantile(hermite_sketch(x), {p}), quantile_cont(x, {p})"
    )
    one, two, exact = np.array(native.sql(f"SELECT {calls} FROM t GROUP BY g").fetchall()).swapaxes(0, 1)
    assert (abs(one - exact) <= abs(two - exact) + 1e-12 * exact).all()


@pytest.mark.parametrize("p", ["[0.1, 0.9]", "[0.1, 0.3, 0.5, 0.7, 0.9]"])
@pytest.mark.parametrize("odd", [None, np.nan, np.inf, -np.inf])
def test_nulls_and_infinities_leave_small_groups_and_frames_exact(native, odd, p):
    values = np.random.default_rng(0).lognormal(size=4000).tolist()
    values[50::100] = [odd] * 40
    native.register("t", pa.table({"x": values, "i": np.arange(4000)}))
    calls = f"hermite_approx_quantile(x, {p}) {{0}}, quantile_cont(nullif(x, 'nan'), {p}) {{0}}"
    for frame in ("", "OVER (ORDER BY i ROWS 999 PRECEDING)"):
        ours, exact = np.array(native.sql(f"SELECT {calls.format(frame)} FROM t").fetchall()).swapaxes(0, 1)
        assert ours == pytest.approx(exact, rel=1e-12)


@pytest.mark.parametrize("values", [[-np.inf, np.inf], [-np.inf, 1, 2, np.inf], [np.inf, None], [np.nan] * 2])
def test_approx_quantile_beside_an_infinity_is_that_of_a_sketch(sql, values):
    sql.register("t", pa.table({"x": values}))
    p = "[0, 0.2, 0.5, 0.8, 1]"
    one, two = row(sql, f"hermite_approx_quantile(x, {p}), hermite_quantiles(hermite_sketch(x), {p}) FROM t")
    assert one == two


@pytest.mark.parametrize(
    "kind", ["DATE", *(f"TIMESTAMP{unit}" for unit in ("", "TZ", "_S", "_MS", "_NS", "TZ_NS"))]
)
def test_infinite_times_come_back(sql, kind):
    values = f"(SELECT unnest(['-infinity', '2031-03-24', 'infinity'])::{kind} AS x)"
    assert row(sql, f"hermite_approx_quantile(x, [0, 0.5, 1]) = list(x) FROM {values}") == (True,)
    ends = "hermite_min(hermite_weighted_sketch(x, 2)), hermite_max(hermite_decayed_sketch(x, 1, 1))"
    assert row(sql, f"{ends} FROM {values}") == (-np.inf, np.inf)
    with pytest.raises(duckdb.Error, match="infinite"):
        row(sql, f"hermite_decayed_sketch(1, x, 1) FROM {values}")
    rolled = (
        f"WITH t AS {values} SELECT max(quantile)::VARCHAR FROM hermite_rolling('t', x, x, 1, alpha := 1)"
    )
    assert sql.sql(rolled).fetchall() == [("infinity",)]


@pytest.mark.parametrize("kind", ["TIMESTAMP", "TIMESTAMP_NS"])
def test_an_infinite_time_lies_beyond_every_value(sql, kind):
    far, end = "(SELECT hermite_sketch(1e11))", f"'infinity'::{kind}"
    assert row(
        sql, f"hermite_cdf({far}, {end}), hermite_histogram({far}, ['2031-03-24'::{kind}, {end}])"
    ) == (1, [1])


@pytest.mark.parametrize(
    "number",
    [
        "9007199254740993::BIGINT::DECIMAL(18, 0)",
        "123456789012345678901234567.12345678901::DECIMAL(38, 11)",
        "-0.12345678901234567890123456789012345678::DECIMAL(38, 38)",
        "-99999999999999.9999::DECIMAL(18, 4)",
        "18446744073709551615::UBIGINT",
        "(-170141183460469231731687303715884105727 - 1)::HUGEINT",
        "-18446744073709551616::HUGEINT",
        "340282366920938463463374607431768211455::UHUGEINT",
        "'-123456789012345678901234567890123456789012345678901'::BIGNUM",
        "'255'::BIGNUM",
        "'0'::BIGNUM",
    ],
)
def test_wide_numbers_give_the_nearest_double(native, number):
    ours, text = row(native, f"hermite_max(hermite_sketch({number})), ({number})::VARCHAR")
    assert ours == float(text)


def test_an_order_that_varies_is_taken_for_a_weight(sql):
    counts = "(VALUES (10, 90), (20, 5), (30, 3), (40, 2)) t(x, n)"
    for order in ("n", "100 * n", "n / 7"):
        with pytest.raises(duckdb.Error, match="use hermite_weighted_sketch"):
            row(sql, f"hermite_sketch(x, {order}) FROM {counts}")
    each = sql.sql(f"SELECT hermite_max(hermite_sketch(x, n)) FROM {counts} GROUP BY x ORDER BY x")
    assert each.fetchall() == [(10,), (20,), (30,), (40,)]


def test_an_order_may_differ_between_partitions_but_not_between_threads_or_levels(native):
    native.execute("CREATE TABLE t AS SELECT range AS i, 1 + range // 150000 AS n FROM range(300000)")
    for grouping in ("()", "ROLLUP (n)"):
        with pytest.raises(duckdb.Error, match="use hermite_weighted_sketch"):
            row(native, f"hermite_sketch(i, n) FROM t GROUP BY {grouping}")
    window = "PARTITION BY i // 99 ORDER BY i ROWS 60 PRECEDING"
    frames = f"hermite_count(hermite_sketch(i, 1 + i // 99) OVER ({window}))"
    assert row(native, f"max(n) FROM (SELECT {frames} AS n FROM range(5000) t(i))") == (61,)


def test_a_descending_order_does_not_turn_the_quantile(native):
    """No C API shows an aggregate its ORDER BY. docs/sql.md lists this among the changes."""
    calls = "hermite_approx_quantile(i, 0.1 ORDER BY i DESC), quantile_cont(i, 0.1 ORDER BY i DESC)"
    assert row(native, f"{calls} FROM range(101) t(i)") == (10, 90)


def test_a_list_of_sketches_merges(sql):
    parts = [Sketch(np.random.default_rng(seed).lognormal(size=900)).to_bytes() for seed in range(5)]
    calls = (
        "hermite_list_merge(?), hermite_list_merge([]), hermite_list_merge([NULL]), hermite_list_merge(NULL)"
    )
    assert row(sql, calls, [None, *parts]) == (Sketch.merge(parts).to_bytes(), None, None, None)
    with pytest.raises(duckdb.Error, match="not a Hermite sketch"):
        row(sql, f"hermite_list_merge([{ELEVEN}, 'junk'::BLOB])")


def test_text_as_a_half_life_is_a_number_where_the_times_are(native):
    count = "hermite_count(hermite_decayed_sketch(1, {}, '{}')) FROM range(3)"
    assert row(native, count.format("range", "1")) == (1.75,)
    assert row(native, count.format("to_timestamp(3600 * range)", "1 hour")) == (1.75,)
    with pytest.raises(duckdb.Error, match="1 hour"):
        row(native, count.format("range", "1 hour"))


@pytest.mark.parametrize(
    "value", ["[[1.5]]::DECIMAL(12, 3)[][]", "[now()]", "[1, 2]::INT[2]", "uuid()", "true"]
)
def test_a_refused_type_is_named_as_duckdb_names_it(native, value):
    [name] = row(native, f"typeof({value})")
    with pytest.raises(duckdb.Error, match=re.escape(f"not {name}:")):
        row(native, f"hermite_sketch({value})")


def test_a_sketch_of_sketches_points_to_merge(native):
    with pytest.raises(duckdb.Error, match="not BLOB: to combine sketches, use hermite_merge"):
        row(native, f"hermite_sketch({ELEVEN})")


def test_approx_quantile_merges_sketches(sql):
    sketches = "(SELECT hermite_sketch(nullif(range, 21)) AS s FROM range(22) GROUP BY range // 3)"
    calls = "hermite_approx_quantile(s, 0.5), hermite_approx_quantile(s, [0.25, 1])"
    assert row(sql, f"{calls} FROM {sketches}") == (10, [5, 20])


@pytest.mark.parametrize(
    "value",
    [
        *(f"('2031-03-24 12:00:07'::TIMESTAMP + to_days(i))::TIMESTAMP{unit}" for unit in ("_S", "_MS")),
        *(
            f"('2031-03-24 12:00:00.123456'::TIMESTAMP + to_days(i))::TIMESTAMP{unit}"
            for unit in ("", "_NS", "TZ", "TZ_NS")
        ),
        "'1969-12-30'::DATE + i",
        "to_hours(7 * i) - INTERVAL 1 MICROSECOND",
    ],
)
def test_times_come_back_in_their_own_type(sql, value):
    sql.execute("SET TimeZone = 'Asia/Tokyo'")
    sql.execute(f"CREATE TEMP TABLE t AS SELECT range::INTEGER AS i, {value} AS x FROM range(5)")
    one, several = "hermite_approx_quantile(x, 0.5)", "hermite_approx_quantile(x, [0, 1])"
    same = f"{one} = quantile_disc(x, 0.5), {several} = [min(x), max(x)]"
    typed = f"typeof({one}) = typeof(min(x)), typeof({several}) = typeof([min(x)])"
    assert row(sql, f"{same}, {typed} FROM t") == (True,) * 4
    points = "hermite_cdf(s, x), hermite_pdf(s, x) > 0, hermite_histogram(s, [first, x, last])"
    whole = "(SELECT hermite_sketch(x) AS s, min(x) AS first, max(x) AS last FROM t)"
    assert row(sql, f"{points} FROM t, {whole} WHERE i = 2") == (0.6, True, [2, 3])
    steady = "WITH steady AS (SELECT i, min(x) OVER () AS x FROM t)"
    rolled = "bool_and(quantile = x AND typeof(quantile) = typeof(x))"
    assert row(sql, f"{rolled} FROM ({steady} FROM hermite_rolling('steady', x, i, 0.5))") == (True,)


def test_sketches_hold_times_as_seconds(sql):
    noon = datetime(2031, 3, 24, 12, 0, 0, 123_456, UTC)
    sql.register("t", pa.table({"x": pa.array([noon], pa.timestamp("ns")), "d": [timedelta(milliseconds=2)]}))
    stored, lengths = row(sql, "hermite_sketch(x), hermite_sketch(d) FROM t")
    assert Sketch.from_bytes(stored) == Sketch([noon])
    shares = "hermite_cdf($1, INTERVAL 2 MILLISECOND), hermite_cdf($1, INTERVAL 1999 MICROSECOND)"
    assert row(sql, f"hermite_max($1), {shares}", lengths) == (0.002, 1, 0)


def test_add_serves_an_upsert(sql):
    sql.execute("CREATE TEMP TABLE totals (g INTEGER PRIMARY KEY, sketch BLOB)")
    for rows in ("(1, 1), (2, NULL), (3, 5), (4, NULL)", "(1, 3), (2, 7), (3, NULL), (4, NULL)"):
        sql.execute(
            f"INSERT INTO totals SELECT g, hermite_sketch(x) FROM (VALUES {rows}) v(g, x) GROUP BY g "
            "ON CONFLICT DO UPDATE SET sketch = hermite_add(sketch, excluded.sketch)"
        )
    medians = sql.sql("SELECT hermite_quantile(sketch, 0.5), sketch IS NULL FROM totals ORDER BY g")
    assert medians.fetchall() == [(2, False), (7, False), (5, False), (None, True)]
    a, b = (Sketch(np.random.default_rng(seed).normal(size=9000)).to_bytes() for seed in (0, 1))
    added = row(sql, "hermite_add($1, $2), hermite_add($1, NULL), hermite_add(NULL, $2)", a, b)
    assert added == (Sketch.merge([a, b]).to_bytes(), a, b)


@pytest.mark.parametrize(
    ("call", "value", "answer"),
    [
        ("hermite_mean(hermite_sketch({}))", 2.5, 2.5),
        ("hermite_mean(hermite_sketch({}, 8))", 2, 2),
        ("hermite_count(hermite_weighted_sketch(1, {}))", 3, 3),
        ("hermite_count(hermite_decayed_sketch(1, {}, 1))", 3, 1),
        ("hermite_count(hermite_merge({}))", Sketch([1, 2]).to_bytes(), 2),
        (f"hermite_quantile({ELEVEN}, {{}})", 0.5, 5),
        (f"hermite_quantile({ELEVEN}, {{}})", "0.5", 5),
        (f"hermite_quantiles({ELEVEN}, {{}})", [0.5], [5]),
        (f"hermite_cdf({ELEVEN}, {{}})", 10, 1),
        (f"hermite_pdf({ELEVEN}, {{}})", "99", 0),
        (f"hermite_histogram({ELEVEN}, {{}})", [-1, 20], [11]),
        (f"hermite_histogram({ELEVEN}, {{}})", "[-1, 20]", [11]),
        ("hermite_ewgh_quantile([4], {}, 0.1)", 0.5, [4]),
    ],
    ids=range(13),
)
def test_null_and_parameters_are_not_ambiguous(sql, call, value, answer):
    assert row(sql, call.format("NULL")) == row(sql, call.format("?"), None) == (None,)
    assert row(sql, call.format("?"), value) == (answer,)
    sql.execute(f"PREPARE unbound AS SELECT {call.format('?')}")


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        ("hermite_sketch('a'::VARCHAR)", "expected integers, floats, decimals, durations or timestamps, not"),
        ("hermite_sketch({'a': 1})", "cast it to a float first"),
        (f"hermite_histogram({ELEVEN}, '[1, x]')", "onvert|cast"),
        (f"hermite_histogram({ELEVEN}, '1, 2')", "onvert|cast"),
        (f"hermite_cdf({ELEVEN}, 'x')", "Could not convert string 'x' to DOUBLE"),
        ("hermite_ewgh_rank([1], 0.5, 'paper')", "method must be 'adaptive' or 'decayed', not 'paper'"),
        ("hermite_sketch(true)", "cast it to a float first"),
        ("hermite_approx_quantile([1], 0.5)", "the lists first"),
        ("hermite_sketch(1, 0)", "order must be a whole number from 1 to 512"),
        ("hermite_sketch(1, 2, 3)", "hermite_sketch"),
        ("hermite_weighted_sketch(1, -1)", "a weight is negative"),
        ("hermite_weighted_sketch(1, current_date)", "number"),
        ("hermite_decayed_sketch(1, 1, 0)", "half_life must be positive"),
        ("hermite_approx_quantile(1, 1.5)", "p must be between 0 and 1, not 1.5"),
        ("hermite_approx_quantile(1, [0.5, 'nan'::DOUBLE])", "p must be between 0 and 1, not nan"),
        ("hermite_approx_quantile('junk'::BLOB, 0.5)", "not a Hermite sketch"),
        (f"hermite_quantile({ELEVEN}, [0.5, -2])", "p must be between 0 and 1, not -2.0"),
        (f"hermite_quantile({ELEVEN}, list_resize([0], 10001, 0))", "10,001 quantiles is over the limit"),
        (f"hermite_add({ELEVEN}, {ELEVEN}[:-2])", "damaged sketch"),
        (f"hermite_histogram({ELEVEN}, [2, 1])", "edges must be in increasing order"),
        (f"hermite_trimmed_mean({ELEVEN}, 0.5, 0.5)", "needs lo below hi"),
        (f"hermite_distance({ELEVEN}, {ELEVEN}, 'l2')", "metric must be 'ks' or 'wasserstein', not 'l2'"),
        ("hermite_ewgh_rank([1], 2)", "alpha must be above 0 and at most 1"),
        ("hermite_ewgh_rank(1, 0.5)", "expected a list"),
    ],
)
def test_a_bad_argument_is_named_and_the_connection_lives(sql, call, cause):
    with pytest.raises(duckdb.Error, match=cause):
        row(sql, call)
    assert row(sql, f"hermite_count({ELEVEN})") == (11,)


@pytest.mark.parametrize("p", ["i / 9999", "[0, i / 9999]", "i // 4096 / 2", "range(i % 2)", "nullif(0, i)"])
@pytest.mark.parametrize("after", ["", "OVER (ROWS 99 PRECEDING)"])
def test_approx_quantile_needs_a_constant_p(native, p, after):
    with pytest.raises(duckdb.Error, match="constant"):
        row(native, f"hermite_approx_quantile(i, {p}) {after} FROM range(8192) t(i)")


def test_p_may_be_an_array_or_text(native):
    forms = ("array_value(0.5, 1)", "['0.5', '1']", "'0.5'", "[]")
    for call in ("hermite_approx_quantile(range, {})", "hermite_quantile(hermite_sketch(range), {})"):
        calls = ", ".join(call.format(p) for p in forms)
        assert row(native, f"{calls} FROM range(11)") == ([5, 10], [5, 10], 5, [])


def test_calls_that_differ_only_in_p_or_filter_stay_apart(native):
    calls = [
        f"hermite_approx_quantile({x}, {p}) FILTER (i < {n})"
        for x, p, n in (("i", 0.5, 11), ("i", 1, 11), ("i", 1, 0), ("DISTINCT i // 4", [0.5], 9))
    ]
    assert row(native, f"{', '.join(calls)} FROM range(9999) t(i)") == (5, 10, None, [1])


ARROW_SETTINGS = [
    {},
    {"arrow_large_buffer_size": True},
    {"arrow_lossless_conversion": True},
    {"arrow_output_version": "1.4", "produce_arrow_string_view": True},
    {"arrow_output_version": "1.5"},
    {"arrow_output_version": "1.5", "arrow_output_list_view": True},
    {"arrow_output_version": "1.5", "arrow_output_list_view": True, "arrow_large_buffer_size": True},
]


@pytest.mark.parametrize("settings", ARROW_SETTINGS, ids=lambda settings: "+".join(settings))
@pytest.mark.parametrize("kind", ["con", "fallback"])
def test_arrow_output_settings_change_no_answer(request, kind, settings):
    con = request.getfixturevalue(kind)
    query = """
        SELECT g, hermite_quantiles(s, [g / 999, 0.5]), hermite_histogram(s, [0, g + 0.5, 9999]),
               hermite_distance(s, m, 'ks'), hermite_count(hermite_add(s, w)), hermite_count(d),
               hermite_ewgh_quantile([g, 1.5]::DECIMAL(6, 1)[2], 1, 0.5),
               hermite_ewgh_rank([g::HUGEINT, 5], 0.5)
        FROM (SELECT range % 999 AS g, hermite_sketch(range::DECIMAL(9, 1)) AS s, hermite_merge($1) AS m,
                     hermite_weighted_sketch(range::HUGEINT, 2) AS w,
                     hermite_decayed_sketch(1, range, 999) AS d
              FROM range(4995) GROUP BY g)
        ORDER BY g
    """
    expected = con.execute(query, [Sketch([1]).to_bytes()]).fetchall()
    assert [answers[1] for answers in expected] == [pytest.approx([5 * g, g + 1998]) for g in range(999)]
    try:
        for name, value in settings.items():
            con.execute(f"SET {name} = '{value}'")
        assert con.execute(query, [Sketch([1]).to_bytes()]).fetchall() == expected
    finally:
        for name in settings:
            con.execute(f"RESET {name}")


def test_every_arrow_setting_is_tried(con):
    names = con.sql("SELECT name FROM duckdb_settings() WHERE name LIKE '%arrow%'").fetchall()
    assert {name for (name,) in names} <= {name for settings in ARROW_SETTINGS for name in settings}
