use serde_json::json;

use super::*;
use crate::policy::lifetime::Method;
use crate::schema::message::SelectionSpec;
use crate::schema::table::tests::table;
use crate::schema::{Code, Skipped};
use crate::station::config::Config;

const RULES: &str = r#"auth.secret = "s"
[tables.invoice]
read = "CustomerId IN (SELECT Id FROM Customer WHERE Id = :sub)"
write = "CustomerId = :sub"
delete = false
readonly = ["total"]
hide = ["address"]
lifetime = "30s"
tolerance = 0.25
weight = { Total = 0.8, Id = 0.1 }
quasi = { Total = 0.05 }
[tables.Track]
read = true
broadcast = true
"#;
const INVOICE: [(&str, &str); 4] =
    [("Id", "INTEGER"), ("CustomerId", "INTEGER"), ("Address", "TEXT"), ("Total", "REAL")];

fn catalog_with(invoice: &[(&str, &str)]) -> Arc<Catalog> {
    let id = [("Id", "INTEGER")];
    let tables = vec![table("Invoice", invoice), table("Customer", &id), table("Track", &id)];
    let skipped = vec![Skipped { name: "Totals".into(), reason: "it is a view".into() }];
    Arc::new(CatalogSpec { tables, skipped, ..CatalogSpec::default() }.into())
}

fn rule_set(text: &str) -> RuleSet {
    text.parse::<Config>().unwrap().rule_set()
}

fn sound(set: &RuleSet) -> Rules {
    let (rules, faults) = Rules::compile(set, catalog_with(&INVOICE));
    assert_eq!(faults, []);
    rules
}

fn holder(rules: &Rules, claims: serde_json::Value) -> Arc<Authority> {
    let role = rules.access.bind(claims.as_object().unwrap()).role(|_| false);
    rules.authority(claims.as_object(), role == Role::Admin)
}

fn user(rules: &Rules) -> Arc<Authority> {
    holder(rules, json!({"sub": "7", "admin": "true"}))
}

fn admin(rules: &Rules) -> Arc<Authority> {
    holder(rules, json!({"admin": true}))
}

fn tables(authority: &Authority) -> Vec<&str> {
    assert_eq!(authority.grants.len(), authority.view.tables.len());
    authority.view.tables.iter().map(|table| &*table.name).collect()
}

/// Read, insert, update and delete: `y` always, `n` never, `?` for some rows.
fn rights(authority: &Authority, table: &str) -> String {
    let grant = authority.grant(table).unwrap();
    let letter = |rule: &Filter| rule.as_constant().map_or('?', |always| if always { 'y' } else { 'n' });
    [&grant.read, &grant.insert, &grant.update, &grant.delete].map(letter).iter().collect()
}

#[test]
fn under_auth_a_user_gets_only_what_a_rule_gives() {
    let rules = sound(&rule_set(RULES));
    let ann = user(&rules);
    assert_eq!((tables(&ann), ann.user.as_deref()), (vec!["Invoice", "Track"], Some("7")));
    assert_eq!([rights(&ann, "Invoice"), rights(&ann, "Track")], ["???n", "ynnn"]);
    assert_eq!(ann.grant("Invoice").unwrap().update.to_text().1, [7.into()]);
    assert!(ann.view.skipped.is_empty() && Arc::ptr_eq(&ann.view, &user(&rules).view));
    for table in ["Customer", "Totals", "Nope"] {
        assert_eq!(ann.grant(table).unwrap_err().code, Code::Forbidden);
    }
    assert!(tables(&rules.authority(None, false)).is_empty());
}

#[test]
fn a_hidden_column_cannot_be_named() {
    let ann = user(&sound(&rule_set(RULES)));
    let columns = &ann.grant("Invoice").unwrap().view.columns;
    let seen: Vec<_> = columns.iter().map(|column| (column.name.as_str(), column.readonly)).collect();
    assert_eq!(seen, [("Id", false), ("CustomerId", false), ("Total", true)]);
    for selection in [
        json!({"table": "Invoice", "where": "Address = 'x'"}),
        json!({"table": "Invoice", "order": "Address"}),
        json!({"table": "Track", "where": "Id IN (SELECT Address FROM Invoice)"}),
    ] {
        let selection: SelectionSpec = serde_json::from_value(selection).unwrap();
        assert_eq!(ann.query(&selection).unwrap_err().code, Code::UnknownColumn);
    }
}

#[test]
fn an_admin_passes_every_rule_but_no_narrowing() {
    let whole = admin(&sound(&rule_set(RULES)));
    assert!(Arc::ptr_eq(&whole.view, &whole.catalog));
    assert_eq!(rights(&whole, "Customer"), "yyyy");

    let root = rule_set(RULES).narrow(&["invoice".into(), "Customer".into()], true);
    let received: RuleSet = serde_json::from_str(&serde_json::to_string(&root).unwrap()).unwrap();
    assert_eq!(received, root);
    let edge = sound(&received.narrow(&["Invoice".into(), "Track".into()], false));
    assert_eq!([tables(&admin(&edge)), tables(&user(&edge))], [["Invoice"]; 2]);
    assert_eq!([rights(&admin(&edge), "Invoice"), rights(&user(&edge), "Invoice")], ["ynnn", "?nnn"]);
    assert!(tables(&admin(&sound(&root.narrow(&["Track".into()], false)))).is_empty());
}

#[test]
fn without_auth_only_what_is_written_restricts() {
    let open = sound(&RuleSet::default()).authority(None, false);
    assert!(Arc::ptr_eq(&open.view, &open.catalog));
    let rules = sound(&rule_set("[tables.Invoice]\nhide = 'Address'\ndelete = 'Total = 0'"));
    let anyone = rules.authority(None, false);
    assert_eq!([rights(&anyone, "Invoice"), rights(&anyone, "Customer")], ["yyy?", "yyyy"]);
    assert!(anyone.grant("Invoice").unwrap().hides_columns() && rules.policy("Invoice").unwrap().broadcast);
    assert_eq!(anyone.grant("Nope").unwrap_err().code, Code::UnknownTable);
}

#[test]
fn policies_follow_their_sections() {
    let rules = sound(&rule_set(&format!("lifetimes.max = '1h'\n{RULES}")));
    let invoice = rules.policy("Invoice").unwrap();
    let lifetime = Settings {
        method: Method::Fixed { ms: 30_000 },
        tolerance: 0.25,
        max_ms: 3_600_000,
        ..Settings::default()
    };
    assert_eq!((invoice.lifetime, invoice.weight, &invoice.quasi[..]), (lifetime, 0.8, &[(3, 0.05)][..]));
    assert_eq!((invoice.broadcast, invoice.public_view.columns.len()), (false, 3));

    assert!(rules.policy("Track").unwrap().broadcast && rules.policy("Nope").is_none());
}

#[test]
fn what_a_migration_breaks_denies() {
    let renamed = |index: usize| {
        let mut columns = INVOICE;
        columns[index].0 = "Renamed";
        let (rules, faults) = Rules::compile(&rule_set(RULES), catalog_with(&columns));
        assert!(!faults.is_empty());
        user(&rules)
    };
    assert_eq!(rights(&renamed(1), "Invoice"), "nnnn");
    assert_eq!(tables(&renamed(2)), ["Track"]);
    assert_eq!(rights(&renamed(3), "Invoice"), "?nnn");
}

#[test]
fn a_fault_names_its_line_table_and_cause() {
    for (text, said) in [
        (
            "[tables.Invoice]\n\nread = 'Nope = 1'",
            "line 3: [tables.Invoice] read: table \"Invoice\" has no column \"Nope\"",
        ),
        ("\ntables.Invoice.write = 'Id = ?'", "line 2: [tables.Invoice] write: a rule has no parameters"),
        ("[tables.Invoice]\nread = ''", "line 2: [tables.Invoice] read: the text ends too early"),
        ("[tables.Invoice]\nread = 'Id = :sub'", "without [auth]"),
        (
            "[tables.Invoice]\nhide = ['id']",
            "line 2: [tables.Invoice] hide: column \"Id\" is part of the key",
        ),
        (
            "[tables.Invoice.quasi]\nAddress = 0.1",
            "line 1: [tables.Invoice] quasi: column \"Address\" travels as text",
        ),
        ("[tables.Invoice]\nweight.Nope = 1", "line 2: [tables.Invoice] weight: table"),
        ("\n[tables.Nope]", "line 2: [tables.Nope]: the origin serves no table"),
        ("[tables.totals]", "it is a view"),
        ("[tables.invoice]\n[tables.INVOICE]", "same table"),
    ] {
        let (_, faults) = Rules::compile(&rule_set(text), catalog_with(&INVOICE));
        assert!(matches!(&faults[..], [fault] if fault.to_string().contains(said)), "{text}: {faults:?}");
    }
    let narrowed = rule_set("[tables.Uncaptured]").narrow(&["Track".into(), "Typo".into()], false);
    let (_, faults) = Rules::compile(&narrowed, catalog_with(&INVOICE));
    assert!(
        matches!(&faults[..], [fault] if fault.to_string().starts_with("--tables: the origin serves no table \"Typo\""))
    );
}

#[test]
fn allow_follows_only_the_users_own_rows() {
    let allow = "auth.allow = ':sub IN (SELECT CustomerId FROM Invoice WHERE Total = 1)'";
    let rules = sound(&rule_set(&format!("auth.secret = 's'\n{allow}")));
    let mut anchors = Vec::new();
    rules.access.bind(json!({"sub": "7"}).as_object().unwrap()).role(|subquery| {
        anchors.push(format!("{:?}", subquery.filter.anchor()));
        true
    });
    assert_eq!(anchors, [r#"Some(Values { column: "CustomerId", values: [Integer(7)] })"#]);
}

#[test]
fn an_edge_gets_the_access_rules_only_if_there_are_some() {
    let sent = |text: &str| serde_json::to_value(rule_set(text)).unwrap();
    assert_eq!(sent(RULES).get("access"), None);
    let text = "auth = { secret = 's', admin = false }";
    assert_eq!(serde_json::from_value::<RuleSet>(sent(text)).unwrap(), rule_set(text));
}
