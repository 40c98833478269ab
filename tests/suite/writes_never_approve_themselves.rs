//! A rule's subqueries see the transaction's earlier writes, and nothing that the judged write did.

use serde_json::{Value as Json, json};

use crate::support::{Http, Kind, Launch, Origin, SECRET, Server, token};

on_every_origin!(
    a_stranger_cannot_make_themselves_a_manager,
    a_triggers_work_approves_nothing,
    earlier_writes_count_and_rejected_ones_do_not,
);

const TEAMS: &str = "
    CREATE TABLE org (id INTEGER PRIMARY KEY, founder TEXT);
    CREATE TABLE member (id INTEGER PRIMARY KEY, org INTEGER DEFAULT 1, usr TEXT, role TEXT);
    CREATE TABLE invitation (id INTEGER PRIMARY KEY, org INTEGER, usr TEXT);
    CREATE TABLE job (id INTEGER PRIMARY KEY, org INTEGER, title TEXT);
    INSERT INTO org VALUES (1, 'ann'), (2, 'bob');
    INSERT INTO member VALUES (1, 1, 'ann', 'manager'), (2, 2, 'bob', 'manager'), (3, 1, 'cy', 'worker');";

const MANAGES: &str = "org IN (SELECT org FROM member WHERE usr = :sub AND role = 'manager')";

struct Teams {
    origin: Origin,
    stations: Vec<Server>,
}

impl Teams {
    async fn new(kind: Kind, sql: &str, member_rule: &str) -> Teams {
        let origin = Origin::new(if kind == Kind::Edge { Kind::Sqlite } else { kind }, TEAMS).await;
        origin.execute(sql).await;
        let auth = format!("[auth]\nsecret = '{SECRET}'\n");
        let rules = format!(
            "[tables.org]\nread = true\ninsert = 'founder = :sub'\n\
             [tables.member]\nread = true\nwrite = \"{member_rule}\"\n\
             [tables.invitation]\nread = true\nwrite = \"{MANAGES}\"\n\
             [tables.job]\nread = true\nwrite = \"{MANAGES}\""
        );
        let mut stations = vec![Launch::on(&origin).config(format!("{auth}{rules}")).start().await];
        if kind == Kind::Edge {
            stations.push(Launch::source(stations[0].url()).config(auth).start().await);
        }
        Teams { origin, stations }
    }

    fn user(&self, name: &str) -> Http {
        self.stations.last().unwrap().http().token(&token(json!({"sub": name})))
    }

    async fn status(&self, user: &str, writes: Json) -> u16 {
        self.user(user).post("/v1/commit", json!({"writes": writes})).await.status
    }
}

fn insert(table: &str, values: Json) -> Json {
    json!({"op": "insert", "table": table, "values": values})
}

fn update_member(id: i64, set: Json) -> Json {
    json!({"op": "update", "table": "member", "key": [id], "set": set})
}

async fn a_stranger_cannot_make_themselves_a_manager(kind: Kind) {
    let teams = Teams::new(kind, "", MANAGES).await;
    let members = teams.origin.query("SELECT * FROM member ORDER BY id").await;
    for (user, write) in [
        ("eve", insert("member", json!({"org": 1, "usr": "eve", "role": "manager"}))),
        ("eve", insert("member", json!({"usr": "eve", "role": "manager"}))),
        ("bob", update_member(2, json!({"org": 1}))),
        ("bob", json!({"op": "update", "table": "member", "key": [2], "add": {"org": -1}})),
        ("cy", update_member(3, json!({"role": "manager"}))),
    ] {
        assert_eq!(teams.status(user, json!([write])).await, 403, "{user}: {write}");
    }
    assert_eq!(teams.origin.query("SELECT * FROM member ORDER BY id").await, members);

    assert_eq!(teams.status("ann", json!([update_member(3, json!({"role": "manager"}))])).await, 200);
    // Nor does a write forbid itself.
    assert_eq!(teams.status("ann", json!([update_member(1, json!({"role": "worker"}))])).await, 200);
    assert_eq!(teams.status("ann", json!([update_member(1, json!({"role": "manager"}))])).await, 403);

    let unclaimed = format!("{MANAGES} OR org NOT IN (SELECT org FROM member)");
    let teams = Teams::new(kind, "", &unclaimed).await;
    let claim = |org: i64| json!([insert("member", json!({"org": org, "usr": "eve", "role": "manager"}))]);
    assert_eq!([teams.status("eve", claim(3)).await, teams.status("eve", claim(1)).await], [200, 403]);

    let teams = Teams::new(kind, "", ":sub IN (SELECT usr FROM member WHERE role = 'manager')").await;
    assert_eq!([teams.status("eve", claim(1)).await, teams.status("bob", claim(1)).await], [403, 200]);
}

fn after_insert(kind: Kind, table: &str, statement: &str) -> String {
    let head = format!("CREATE TRIGGER on_{table} AFTER INSERT ON {table} FOR EACH ROW");
    match kind {
        Kind::Postgres => format!(
            "CREATE FUNCTION on_{table}() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {statement}; RETURN NULL; END $$;
             {head} EXECUTE FUNCTION on_{table}();"
        ),
        _ => format!("{head} BEGIN {statement}; END;"),
    }
}

async fn a_triggers_work_approves_nothing(kind: Kind) {
    let admit = "INSERT INTO member (org, usr, role) VALUES (NEW.org, NEW.usr, 'manager')";
    let route = "UPDATE job SET org = length(NEW.title) WHERE id = NEW.id";
    let triggers = after_insert(kind, "invitation", admit) + &after_insert(kind, "job", route);
    let teams = Teams::new(kind, &triggers, MANAGES).await;
    let invitation = json!([insert("invitation", json!({"org": 1, "usr": "eve"}))]);
    assert_eq!(teams.status("eve", invitation.clone()).await, 403);
    assert_eq!(teams.origin.integer("SELECT count(*) FROM member").await, 3);
    assert_eq!(teams.status("ann", invitation).await, 200);

    // The row itself is judged as its triggers leave it.
    let job = |title: &str| json!([insert("job", json!({"org": 1, "title": title}))]);
    assert_eq!([teams.status("ann", job("ab")).await, teams.status("bob", job("ab")).await], [403, 200]);
}

async fn earlier_writes_count_and_rejected_ones_do_not(kind: Kind) {
    let found = "INSERT INTO member (org, usr, role) VALUES (NEW.id, NEW.founder, 'manager')";
    let teams = Teams::new(kind, &after_insert(kind, "org", found), MANAGES).await;
    let (org, job) = (insert("org", json!({"id": 3, "founder": "ann"})), |org: i64| {
        insert("job", json!({"org": org, "title": "paint"}))
    });
    let commits = json!({"commits": [
        {"writes": [job(1), org, job(3), job(2)]},
        {"writes": [job(3)]},
        {"writes": [job(1), update_member(1, json!({"role": "worker"})), job(1)]},
        {"writes": [job(1), org, job(3)]},
    ]});
    let mut codes = Vec::new();
    while codes.len() < 4 {
        let rest = json!({"commits": commits["commits"].as_array().unwrap()[codes.len()..]});
        let reply = teams.user("ann").post("/v1/commits", rest).await.json(200);
        codes.extend(reply["decisions"].as_array().unwrap().iter().map(|decision| decision["code"].clone()));
    }
    assert_eq!(json!(codes), json!(["forbidden", "forbidden", "forbidden", null]));
    assert_eq!(json!(teams.origin.query("SELECT org FROM job ORDER BY org").await), json!([[1], [3]]));
}
