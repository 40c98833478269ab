//! The layers of the source tree.

use std::path::{Path, PathBuf};

/// Each layer's folder, and the layers that it may import.
const LAYERS: [(&str, &[&str]); 7] = [
    ("schema", &[]),
    ("middleware/policy", &["schema"]),
    ("middleware/origin", &["schema", "policy"]),
    ("middleware/client", &["schema", "policy"]),
    ("middleware/station", &["schema", "policy", "origin"]),
    ("middleware/lab", &["schema", "policy", "origin", "station", "client"]),
    ("middleware/cli", &["schema", "policy", "origin", "station", "client", "lab"]),
];

fn sources(folder: &Path) -> Vec<(PathBuf, String)> {
    let mut found = Vec::new();
    for path in std::fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join(folder))
        .unwrap()
        .map(|entry| entry.unwrap().path())
    {
        if path.is_dir() {
            found.extend(sources(&path));
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            found.push((path.clone(), std::fs::read_to_string(path).unwrap()));
        }
    }
    assert!(!found.is_empty() || folder.is_absolute(), "{folder:?} has no sources");
    found
}

fn name(folder: &str) -> &str {
    folder.rsplit('/').next().unwrap()
}

#[test]
fn a_layer_imports_only_those_below_it() {
    for (folder, below) in LAYERS {
        let above = LAYERS
            .map(|(other, _)| name(other))
            .into_iter()
            .filter(|other| *other != name(folder) && !below.contains(other));
        let forbidden: Vec<String> = above.map(|other| format!("crate::{other}::")).collect();
        for (path, text) in sources(Path::new(folder)) {
            assert_eq!(forbidden.iter().find(|import| text.contains(*import)), None, "{path:?}");
            // The crate's root exports the SDK and the station, and would be a way around.
            let mut from_root = text
                .split("crate::")
                .skip(1)
                .filter(|rest| rest.starts_with(|first: char| first == '{' || first.is_uppercase()));
            assert!(
                below.contains(&"client") || from_root.next().is_none(),
                "{path:?} imports from the crate's root"
            );
        }
    }
}

#[test]
fn policy_and_schema_touch_no_socket_file_or_clock() {
    let impure = [
        "std::fs",
        "std::net",
        "tokio::",
        "reqwest",
        "Instant",
        "SystemTime",
        "::now(",
        "Connection::open(",
        "open_with_flags",
    ];
    for (path, text) in
        ["schema", "middleware/policy"].into_iter().flat_map(|folder| sources(Path::new(folder)))
    {
        let is_test = path.iter().any(|part| part == "tests" || part == "tests.rs");
        let product = if is_test { "" } else { text.split("#[cfg(test)]\nmod tests {").next().unwrap() };
        assert_eq!(impure.iter().find(|name| product.contains(*name)), None, "{path:?}");
    }
}
