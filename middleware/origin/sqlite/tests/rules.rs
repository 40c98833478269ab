//! A commit does only what its sender's rules allow, and its answer tells nothing else.

use super::*;
use crate::origin::authority::Grant;
use crate::schema::Tag;
use crate::schema::catalog::CatalogSpec;
use crate::schema::filter::Filter;

const NOTES: &str = "
    CREATE TABLE note (id INTEGER PRIMARY KEY, owner, body UNIQUE, price, secret, CHECK (body <> secret));
    CREATE TABLE closed (id INTEGER PRIMARY KEY);
    INSERT INTO note VALUES (1, 'ann', 'mine', 1, 'MARKER'), (2, 'bob', 'theirs', 1, 0), (3, 'all', 'public', 1, 0);
    CREATE TRIGGER fixed BEFORE UPDATE ON note WHEN NEW.body = 'rude' BEGIN SELECT RAISE(ABORT, 'be kind'); END;
    CREATE TRIGGER computed BEFORE UPDATE ON note WHEN NEW.body = 'pry' BEGIN SELECT RAISE(ABORT, OLD.secret); END";

/// Ann reads her own notes and public ones, and writes only her own.
fn ann(served: &Served) -> Arc<Authority> {
    let (catalog, table) = (served.catalog.clone(), served.table("note"));
    let view = Arc::new(table.restricted(&["secret".into()], &["price".into()]).unwrap());
    let [read, insert, update, delete] =
        ["owner <> 'bob'", "owner = 'ann'", "owner = 'ann'", "owner = 'ann'"]
            .map(|rule| Filter::parse(rule, &[], &table, &catalog).unwrap());
    let views = CatalogSpec { tables: vec![view.clone()], ..CatalogSpec::clone(&catalog) };
    let grants =
        [(table.name.clone(), Grant { table, view, read, insert, update, delete })].into_iter().collect();
    let unlimited = Authority::unlimited(catalog);
    Arc::new(Authority {
        user: Some("ann".into()),
        view: Arc::new(views.into()),
        grants,
        ruled: true,
        ..unlimited
    })
}

fn update(id: i64, set: Json) -> Json {
    json!({"op": "update", "table": "note", "key": [id], "set": set})
}

#[tokio::test]
async fn rules_hold_before_and_after_a_write_and_refusals_reveal_nothing() {
    let served = serve(NOTES).await;
    let (ann, before) = (ann(&served), stored_rows(&served.file.connect(), &served.table("note")));
    let refused = [
        (update(3, json!({"owner": "ann"})), Code::Forbidden, "update"),
        (update(1, json!({"owner": "all"})), Code::Forbidden, "update"),
        (json!({"op": "insert", "table": "note", "values": {"owner": "bob"}}), Code::Forbidden, "insert"),
        (json!({"op": "delete", "table": "note", "key": [3]}), Code::Forbidden, "delete"),
        (json!({"op": "insert", "table": "closed"}), Code::Forbidden, "no rule"),
        (update(2, json!({"body": 1})), Code::Conflict, "does not exist"),
        (update(1, json!({"price": 0})), Code::Forbidden, "read-only"),
        (update(1, json!({"Secret": 0})), Code::UnknownColumn, "no column"),
        (update(1, json!({"body": "public"})), Code::Constraint, "note.body"),
        (update(1, json!({"body": "MARKER"})), Code::Constraint, "CHECK"),
        (update(1, json!({"body": "rude"})), Code::Constraint, "be kind"),
        (update(1, json!({"body": "pry"})), Code::Constraint, "trigger"),
    ];
    for (write, code, named) in refused {
        let problem = served.commit_as(&ann, json!({"writes": [write]})).await.result.unwrap_err().problem;
        assert!(problem.code == code && problem.detail.contains(named), "{write}: {problem:?}");
        assert!(!problem.detail.contains("secret") && !problem.detail.contains("MARKER"), "{problem}");
    }
    assert_eq!(stored_rows(&served.file.connect(), &served.table("note")), before);
}

#[tokio::test]
async fn a_forbidden_row_is_absent_and_a_hidden_column_is_in_no_tag() {
    let served = serve(NOTES).await;
    let ann = ann(&served);
    let (mut selection, mut reads) = (Tag::ABSENT, Vec::new());
    for (id, readable) in [(1, true), (2, false), (3, true)] {
        let row = ann.grants["note"].show(&served.row("note", id).await, readable);
        reads.push(json!({"table": "note", "key": [id], "tag": row.tag()}));
        if readable {
            selection.add_row(&row.id.key, row.tag());
        }
    }
    served.file.run("UPDATE note SET secret = 'changed'");
    let commit = json!({"reads": reads, "selections": [{"table": "note", "tag": selection}],
        "writes": [update(1, json!({"body": "new"})), {"op": "delete", "table": "note", "key": [2]}]});
    let rows = served.commit_as(&ann, commit).await.result.unwrap();
    assert_eq!(json!([values(&rows[0]), values(&rows[1])]), json!([[1, "ann", "new", 1], null]));
    assert_eq!(served.rows("note").await.len(), 3);
}
