//! Small databases that several tests use.

/// Works on every kind of origin.
pub const BANK: &str = "
    CREATE TABLE account (id INTEGER PRIMARY KEY, owner TEXT NOT NULL, balance INTEGER NOT NULL CHECK (balance >= 0));
    CREATE TABLE entry (id INTEGER PRIMARY KEY, account INTEGER NOT NULL REFERENCES account (id), amount INTEGER NOT NULL);
    INSERT INTO account VALUES (1, 'Ann', 100), (2, 'Bob', 100), (3, 'Cy', 100), (-4, 'Di', 100);";

/// A commit file for [`BANK`] that shows if it is applied twice.
pub fn deposit(account: i64, amount: i64) -> String {
    serde_json::json!({"writes": [
        {"op": "update", "table": "account", "key": [account], "add": {"balance": amount}},
        {"op": "insert", "table": "entry", "values": {"account": account, "amount": amount}},
    ]})
    .to_string()
}

/// `item` has `rows` rows, whose text does not compress away. Works on every kind of origin.
pub fn items(rows: usize) -> String {
    format!(
        "CREATE TABLE item (id INTEGER PRIMARY KEY, stock INTEGER NOT NULL, note TEXT NOT NULL);
         WITH RECURSIVE n (i) AS (SELECT CAST(1 AS BIGINT) UNION ALL SELECT i + 1 FROM n WHERE i < {rows})
         INSERT INTO item SELECT i, 10, 'note ' || (i * i % 999983 * 2654435761 % 99999999977) || ' '
             || (i * i % 999979 * i % 999961 * 4294967291 % 99999999947) FROM n;"
    )
}

/// Every awkward key, name and value that SQLite allows.
pub const AWKWARD: &str = r#"
    CREATE TABLE "odd ""name""/.." ("the key" INTEGER PRIMARY KEY, "select", "a""b" TEXT, "é🙂" REAL);
    INSERT INTO "odd ""name""/.." VALUES
        (9223372036854775807, 9007199254740993, 'a' || char(0) || 'b', 9e999),
        (-9223372036854775808, 1.0, CAST(x'ff00fe' AS TEXT), -9e999),
        (0, x'', '', 5e-324), (-1, '1', NULL, 0.1), (1, x'00ff', 'naïve 🙂', 3);
    CREATE TABLE path (name TEXT PRIMARY KEY, n) WITHOUT ROWID;
    INSERT INTO path VALUES ('a/b', 1), ('..', 2), ('.', 3), ('', 4), ('%2F?#', 5), ('1', 6), ('1.0', 7), ('''; --', 8),
        ('a' || char(0) || 'b', 9), (CAST(x'ff' AS TEXT), 10);
    CREATE TABLE untyped (id NOT NULL PRIMARY KEY, n);
    INSERT INTO untyped VALUES (1, 1), ('1', 2), (1.5, 3), (x'31', 4), (x'', 5), (9e999, 6);
    CREATE TABLE folded (name TEXT NOT NULL COLLATE NOCASE, part REAL NOT NULL, n, PRIMARY KEY (part, name));
    INSERT INTO folded VALUES ('Bob', 1, 1), ('bob', 1.5, 2), ('Émile', 1, 3), ('émile', 1, 4);
    CREATE TABLE nullable (name TEXT PRIMARY KEY, n);
    INSERT INTO nullable VALUES (NULL, 1), (NULL, 2), ('a', 3);
    CREATE TABLE keyless (a, b);
    INSERT INTO keyless VALUES (1, 1), (1, 1), (NULL, NULL);
    CREATE TABLE shadowed (rowid TEXT, b);
    INSERT INTO shadowed VALUES ('same', 1), ('same', 2);
    CREATE TABLE computed (id INTEGER PRIMARY KEY AUTOINCREMENT, n INT, twice AS (n * 2), label TEXT AS ('#' || n) STORED);
    INSERT INTO computed (n) VALUES (1), (NULL);
    CREATE TABLE anything (id INT PRIMARY KEY, v ANY) STRICT;
    INSERT INTO anything VALUES (1, '007'), (2, 7), (3, 7.0);
    CREATE TABLE empty (id INTEGER PRIMARY KEY);
    CREATE VIEW seen AS SELECT * FROM path;
    CREATE VIRTUAL TABLE words USING fts5 (text);"#;
