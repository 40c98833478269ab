//! Claims, and rules inside subqueries.

use serde_json::json;

use super::*;

fn bound(rule: &str) -> Filter {
    let claims = json!({
        "sub": "7", "padded": "07", "word": "ann", "none": null, "staff": true, "teams": ["a", "b"], "empty": [],
        "mixed": ["a", {}], "app": {"team": "a"}, "https://example.com/team": "b", "sql": "x' OR 1=1 --",
    });
    let shop = shop();
    Filter::parse_rule(rule, shop.table("Invoice").unwrap(), &shop)
        .unwrap()
        .bind_claims(claims.as_object().unwrap())
}

#[test]
fn claims_become_values() {
    for (rule, expected) in [
        ("CustomerId = :sub", "CustomerId = 7"),
        ("Country IN (:teams, 'c', :word)", "Country IN ('a', 'b', 'c', 'ann')"),
        ("Country IN (:mixed, :missing)", "Country = 'a'"),
        ("Country NOT IN (:empty)", "TRUE"),
        ("Country = :app.team OR Country = :\"https://example.com/team\"", "Country = 'a' OR Country = 'b'"),
        ("'b' IN (:teams) AND :staff = TRUE AND :word LIKE 'a%'", "TRUE"),
        (":word IN ('bob', 'cy')", "FALSE"),
        (
            ":sub IN (SELECT Id FROM Customer WHERE Team = :word)",
            "7 IN (SELECT Id FROM Customer WHERE Team = 'ann')",
        ),
        ("Id = 1 OR Country = :missing", "Id = 1"),
        ("Country = :sql", "Country = 'x'' OR 1=1 --'"),
    ] {
        assert_eq!(bound(rule), filter(expected), "{rule}");
    }
}

#[test]
fn an_unusable_claim_denies_wherever_it_stands() {
    let conditions = [
        "Id = @",
        "Id < @",
        "Id IN (@)",
        "Id BETWEEN @ AND @",
        "@ IS NULL",
        "@ IN ()",
        "@ IN (1, 2)",
        "Country LIKE @",
        "@ IN (SELECT Id FROM Customer)",
        "Id IN (SELECT Id FROM Customer WHERE Team = @)",
        "Id IN (SELECT Id FROM Customer WHERE Team IN (@))",
        "Id IN (SELECT Id FROM Customer WHERE Id NOT IN (SELECT Id FROM Invoice WHERE Id <> @))",
    ];
    for condition in conditions {
        for claim in [":missing", ":none", ":app", ":app.missing"] {
            for rule in [condition.replace('@', claim), format!("NOT ({})", condition.replace('@', claim))] {
                assert_eq!(bound(&rule).as_constant(), Some(false), "{rule}");
            }
        }
    }
    for rule in ["CustomerId = :padded", "CustomerId <= :word", "Country = :teams", "Country NOT IN (:mixed)"]
    {
        assert_eq!(bound(rule).as_constant(), Some(false), "{rule}");
    }
}

#[test]
fn every_subquery_of_a_client_gets_its_tables_rule_once() {
    let rule = |table: &str| match table {
        "Invoice" => filter("CustomerId IN (SELECT Id FROM Customer)"),
        _ => filter("Id = 7"),
    };
    let restricted =
        filter("Id = 1 OR Id NOT IN (SELECT Id FROM Customer WHERE Id IN (SELECT Id FROM Invoice))")
            .restrict_subqueries(&rule);
    let expected = "Id = 1 OR Id NOT IN (SELECT Id FROM Customer WHERE Id = 7 AND Id IN \
                    (SELECT Id FROM Invoice WHERE CustomerId IN (SELECT Id FROM Customer)))";
    assert_eq!(restricted, filter(expected));
    assert_eq!(restricted.subqueries().len(), 1);
    assert_eq!(restricted.tables(), ["Customer".into(), "Invoice".into()]);
}
