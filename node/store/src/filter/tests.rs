use super::*;

const DOCUMENT: &str = r#"{"n":5,"n":7,"big":9007199254740993,"s":"añ_b%","yes":true,"nil":null,"user":"ann","date":3,
    "interval":1,"odd name":1,"a":{"b":{"c":-0.0},"_d":1},"tags":["x",1,null],"none":[],"e":"\u00f1\ud83d\ude00"}"#;

fn json(text: &str) -> Box<RawValue> {
    RawValue::from_string(text.to_owned()).unwrap()
}

fn truth(condition: &str) -> Option<bool> {
    let holds = |condition: &str| {
        Filter::new(None, Some(condition), &[]).unwrap().matcher().matches(DOCUMENT.as_bytes())
    };
    [true, false]
        .into_iter()
        .find(|truth| holds(&format!("{} ({condition})", if *truth { "" } else { "NOT" })))
}

#[test]
fn conditions_follow_three_valued_logic() {
    let yes = Some(true);
    let no = Some(false);
    let unknown = None;
    for (condition, expected) in [
        ("n = 7.0 and 8 > n AND n>-1 AND n<>-7 AND n >= .7e1 AND n = 007", yes),
        ("n<-1", no),
        ("big = 9007199254740992", no),
        ("a.b.c = 0 AND a._d = 1", yes),
        (r#"user = 'ann' AND date = 3 AND interval = "odd name""#, yes),
        ("n = '7'", unknown),
        ("missing = 1", unknown),
        ("missing = 1 OR yes", yes),
        ("missing = 1 AND NOT yes", no),
        ("nil = NULL", unknown),
        ("nil IS NULL AND missing IS NULL AND n.x IS NULL AND tags IS NOT NULL", yes),
        ("n IN (1, 7, 'x')", yes),
        ("n IN (1, 2)", no),
        ("n IN (1, 'x')", unknown),
        ("n NOT IN (1, NULL)", unknown),
        ("3 IN (n, date)", yes),
        ("n BETWEEN 7 AND 8 AND n NOT BETWEEN 1 AND 2", yes),
        ("s LIKE 'a__b%' AND s LIKE '%_b_' AND s LIKE '%ñ%' AND s LIKE 'a_!_b!%' ESCAPE '!'", yes),
        ("s LIKE 'A%' OR s LIKE 'a_' OR s LIKE 'añ%ñ_b%'", no),
        ("n LIKE '7'", unknown),
        ("e = 'ñ😀' AND e LIKE '__' AND e > 'z'", yes),
        ("'x' = ANY(tags) AND 0 < ANY(tags)", yes),
        ("'y' = ANY(tags)", unknown),
        ("'y' = ANY(none)", no),
        ("7 = ANY(n)", unknown),
    ] {
        assert_eq!(truth(condition), expected, "{condition}");
    }
}

#[test]
fn templates_and_parameters_compare_by_value() {
    let matches = |filter: Result<Filter, Problem>| filter.unwrap().matcher().matches(DOCUMENT.as_bytes());
    let template = |text| matches(Filter::new(Some(&json(text)), None, &[]));
    assert!(template(r#"{"n":1,"n":7.0,"missing":null,"a.b":{"c":0},"tags":["x",1.0,null]}"#));
    assert!(!template(r#"{"a":{"_d":1}}"#));
    assert!(matches(Filter::new(
        None,
        Some("big = ? AND n = ANY(?)"),
        &[json("9007199254740993"), json("[8,7]")]
    )));
}

#[test]
fn a_bad_condition_is_refused_with_its_position() {
    let deep = format!("{}a", "(".repeat(10_000));
    let copied = format!("'{}' IN ({}a)", "x".repeat(30_000), "a,".repeat(10_000));
    for (condition, expected) in [
        (&*copied, "too many fields"),
        ("", "column 1: expected a field"),
        ("a = ", "column 4: expected a field"),
        ("a = 1 b", "column 7: expected `AND`"),
        ("a + 1 = 2", "column 3: expected a comparison"),
        ("a = 'x", "column 5"),
        ("a = 1; DROP TABLE t", "column 6"),
        ("a LIKE b", "column 8: the pattern"),
        ("a = ?", "1 `?` and `params` has 0"),
        (&deep, "deeper than 100"),
    ] {
        let problem = Filter::new(None, Some(condition), &[]).unwrap_err();
        assert!(problem.code == ErrorCode::InvalidQuery && problem.detail.contains(expected), "{problem}");
    }
    assert_eq!(truth(&vec!["n=7"; 8000].join(" AND ")), Some(true));
}
