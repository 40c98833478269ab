//! What parses, what does not, and what the error says.

use super::*;
use crate::schema::Code;
use crate::schema::message::{OrderSpec, SelectionSpec};
use crate::schema::query::Query;

fn refusal(text: &str, params: &[Value]) -> String {
    let problem = parse(text, params).expect_err(text);
    assert_eq!(problem.code, Code::BadFilter, "{problem}");
    problem.detail
}

#[test]
fn spellings_of_one_condition_are_one_filter() {
    for text in [
        "customerid == '7' -- mine",
        "7 = [CustomerId]",
        "NOT (invoice.`CUSTOMERID` <> +7)",
        "CustomerId IN (7, NULL, 7) AND 1 = 1 AND TRUE",
        "(NULL IS NOT NULL OR \"CustomerId\" = 7)\r\n",
    ] {
        assert_eq!(filter(text), filter("CustomerId = 7"), "{text}");
    }
    let numbered = filter("Id = 1 AND CustomerId = 2 AND order = 'x'");
    for text in ["Id = ? AND CustomerId = ? AND order = ?", "Id = $1 AND CustomerId = ?2 AND order = ?"] {
        assert_eq!(parse(text, &[1.into(), 2.into(), "x".into()]).unwrap(), numbered);
    }
    assert_eq!(
        filter("CustomerId IN (SELECT DISTINCT c.id FROM customer c WHERE c.team = 'a')"),
        filter("CustomerId IN (SELECT Id FROM Customer WHERE Team = 'a')")
    );
}

#[test]
fn what_is_outside_the_language_is_named() {
    for (text, named) in [
        ("lower(Country) = 'x'", "function lower()"),
        ("Id = random()", "function random()"),
        ("Id + 1 = 2", "arithmetic (+)"),
        ("Id = 2 * 3", "arithmetic (*)"),
        ("-Id = 2", "arithmetic (-)"),
        ("Country || 'x' = 'y'", "||"),
        ("CASE WHEN Id = 1 THEN 1 END", "CASE"),
        ("CAST(Id AS TEXT) = '1'", "CAST"),
        ("Id::text = '1'", "cast"),
        ("NOT EXISTS (SELECT 1 FROM Customer)", "EXISTS"),
        ("Country = 'x' COLLATE NOCASE", "COLLATE"),
        ("Country COLLATE NOCASE = 'x'", "COLLATE"),
        ("Country NOT GLOB 'x*'", "GLOB"),
        ("Country ILIKE 'x'", "ILIKE"),
        ("Country > CURRENT_DATE", "CURRENT_DATE"),
        ("Id IS TRUE", "IS TRUE"),
        ("Id = 0x10", "hexadecimal integer"),
        ("Id = x'1'", "two hexadecimal digits"),
        ("(Id, Country) = (1, 'x')", "row value"),
        ("Id IN (1, CustomerId)", "column inside an IN list"),
        ("Id = (SELECT Id FROM Customer)", "subquery anywhere but after IN"),
        ("Id IN (SELECT * FROM Customer)", "SELECT *"),
        ("Id IN (SELECT max(Id) FROM Customer)", "function max()"),
        ("Id IN (SELECT Id FROM Customer JOIN Invoice)", "JOIN"),
        ("Id IN (SELECT Id FROM Customer, Invoice)", "JOIN"),
        ("Id IN (SELECT Id FROM Customer GROUP BY Id)", "GROUP BY"),
        ("Id IN (SELECT Id FROM Customer LIMIT 1)", "LIMIT"),
        ("Id IN (SELECT Id FROM Customer UNION SELECT 1)", "UNION"),
        ("Id IN (SELECT Id FROM Customer WHERE Team = Invoice.Country)", "correlated"),
        ("Id = 1 ORDER BY Id", "ORDER BY"),
        ("Id = 1; DROP TABLE Invoice", "second statement"),
        ("Id = :sub", "only rules"),
        ("Id = $name", "not a parameter"),
        ("Id = ?0", "not a parameter"),
        ("Id = ?", "uses parameter 1, but got 0"),
        ("Country LIKE order", "pattern cannot be a column"),
        ("Country LIKE 'x' ESCAPE 'ab'", "single character"),
        ("Country = 'open", "not valid SQL"),
        ("(Id = 1", "closing parenthesis"),
        ("Id = 1)", "end of the filter"),
        ("Id", "= TRUE"),
        ("", "ends too early"),
    ] {
        let detail = refusal(text, &[]);
        assert!(detail.contains(named), "{text}: {detail}");
    }
    assert!(refusal("Id = 1", &[1.into()]).contains("takes 0 parameters, but got 1"));
    assert_eq!(parse("Nope = 1", &[]).unwrap_err().code, Code::UnknownColumn);
    assert_eq!(parse("Id IN (SELECT Country FROM Customer)", &[]).unwrap_err().code, Code::UnknownColumn);
    assert_eq!(parse("Id IN (SELECT Id FROM Nope)", &[]).unwrap_err().code, Code::UnknownTable);
}

#[test]
fn each_limit_admits_its_size_and_refuses_more() {
    let nested = |open: &str, levels| format!("{}Id = 1{}", open.repeat(levels), ")".repeat(levels));
    let subquery = "Id IN (SELECT Id FROM Invoice";
    let limits: [(usize, &dyn Fn(usize) -> String); 7] = [
        (MAX_DEPTH, &|size| nested("(", size)),
        (MAX_DEPTH, &|size| "NOT ".repeat(size) + "Id = 1"),
        (MAX_SUBQUERY_DEPTH, &|size| nested(&format!("{subquery} WHERE "), size)),
        (MAX_SUBQUERIES, &|size| vec![format!("{subquery})"); size].join(" OR ")),
        (MAX_VALUES, &|size| vec!["Id=1"; size].join(" OR ")),
        (MAX_PATTERN_BYTES, &|size| format!("Country LIKE '{}'", "%".repeat(size))),
        (MAX_TEXT_BYTES, &|size| format!("Id = '{}'", "x".repeat(size - 7))),
    ];
    for (limit, text) in limits {
        filter(&text(limit));
        assert!(refusal(&text(limit + 1), &[]).contains(&limit.to_string()));
        refusal(&text(limit + 30_000), &[]);
    }
    let large = [Value::Blob(vec![0; 1 << 20])];
    assert!(refusal(&format!("Id IN ({})", ["?1"; 1_000].join(",")), &large).contains("bytes of values"));
    refusal(&format!("Id = {}", vec!["1"; 100_000].join("+")), &[]);
}

#[test]
fn scrambled_text_is_refused_or_round_trips() {
    let words: Vec<&str> =
        "Id Country Customer ( ( ) ) , . = < - NOT AND OR IN IS NULL LIKE ESCAPE BETWEEN SELECT FROM \
                            WHERE COLLATE ? ?1 $ : ' \" [ 'é' x' x'é' 0x 1 1e 1_ .5 ?٣ /* -- \0 Id=1 Id=1"
            .split(' ')
            .collect();
    let (mut rng, mut parsed) = (fastrand::Rng::with_seed(3), 0);
    let (shop, rounds) = (shop(), 20_000);
    let table = shop.table("Invoice").unwrap();
    for _ in 0..rounds {
        let text: String = (0..rng.usize(1..7))
            .flat_map(|_| [*rng.choice(&words).unwrap(), ["", " ", " "][rng.usize(..3)]])
            .collect();
        if let Ok(filter) = Filter::parse(&text, &[], table, &shop) {
            let (written, params) = filter.to_text();
            assert_eq!(Filter::parse(&written, &params, table, &shop), Ok(filter), "{text}");
            parsed += 1;
        }
    }
    assert!(parsed > 100, "{parsed}");
}

#[test]
fn a_bad_order_or_cursor_is_refused() {
    let problem = |order: &str, cursor: Option<&str>| {
        let (order, cursor) = (Some(OrderSpec::Text(order.into())), cursor.map(str::to_owned));
        Query::parse(&SelectionSpec { table: "invoice".into(), order, cursor, ..Default::default() }, &shop())
            .unwrap_err()
    };
    for (order, named) in [
        ("random()", "random()"),
        ("Id NULLS LAST", "NULLS"),
        ("Id,", "EOF"),
        ("1", "\"1\""),
        ("Nope", "Nope"),
    ] {
        assert!(problem(order, None).detail.contains(named), "{}", problem(order, None));
    }
    assert!(problem(&["Id"; 33].join(","), None).detail.contains("32 columns"));
    // The second is a cursor for no order.
    for cursor in ["!", "WzFd", ""] {
        assert_eq!(problem("Country", Some(cursor)).code, Code::BadRequest);
    }
}

#[test]
fn the_narrowest_conjunct_is_the_anchor() {
    let anchor = |text| match filter(text).anchor() {
        Some(Anchor::Values { column, values }) => format!("{column} {}", values.len()),
        Some(Anchor::Subquery { column, subquery }) => format!("{column} {}", subquery.table),
        None => "none".into(),
    };
    assert_eq!(anchor("Id = 1 AND Country IN ('a', 'b') AND CustomerId > 1"), "Id 1");
    assert_eq!(anchor("Id > 1 AND CustomerId IN (SELECT Id FROM Customer)"), "CustomerId Customer");
    for text in ["Id = 1 OR Country = 'a'", "Id NOT IN (1, 2)", "NOT Id = 1", "Id = CustomerId"] {
        assert_eq!(anchor(text), "none");
    }
}

#[test]
fn a_set_counts_its_values() {
    let mut set = ValueSet::new(&shop().table("Customer").unwrap().columns[1]);
    assert_eq!(["a", "a", "A"].map(|text| set.insert(text.into())), [true, false, true]);
    assert_eq!(["a", "a", "a", "b"].map(|text| set.remove(&text.into())), [false, true, false, false]);
    assert_eq!((set.len(), set.values().collect()), (1, vec![&Value::from("A")]));
}

#[test]
fn what_is_not_known_is_unsure_unless_the_rest_decides() {
    let table = shop().table("Invoice").unwrap().clone();
    let row = Row::present(table.clone(), vec![1.into(), 7.into(), "é".into(), Value::Null]);
    let verdict = |text| filter(text).matches(&row, &Known::default());
    assert_eq!(verdict("Id IN (SELECT Id FROM Customer)"), Verdict::Unsure);
    assert_eq!(verdict("Id IN (SELECT Id FROM Customer) AND Id = 2"), Verdict::No);
    assert_eq!(verdict("Country < 'ā'"), Verdict::Unsure);
    assert_eq!(verdict("Country < 'ā' OR Country < 'éa'"), Verdict::Yes);
    assert_eq!(
        filter("TRUE").matches(&Row::new(table, row.id.clone(), None), &Known::default()),
        Verdict::No
    );
}

#[test]
fn the_manuals_examples_parse() {
    let (shop, manual) = (shop(), include_str!("../../../docs/filters.md"));
    let blocks = manual.split("```sql\n").skip(1).map(|rest| rest.split("```").next().unwrap());
    let examples: Vec<&str> = blocks.flat_map(str::lines).collect();
    assert!(examples.len() >= 7);
    for example in examples {
        Filter::parse_rule(example, shop.table("Invoice").unwrap(), &shop).expect(example);
    }
}
