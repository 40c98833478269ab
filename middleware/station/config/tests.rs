use std::time::Duration;

use super::*;
use crate::policy::lifetime::Method;

const MANUAL: &str = include_str!("../../../docs/configuration.md");

fn examples() -> impl Iterator<Item = &'static str> {
    MANUAL.split("```toml\n").skip(1).map(|rest| rest.split("```").next().unwrap())
}

fn error(text: &str) -> String {
    text.parse::<Config>().expect_err(text).to_string()
}

#[test]
fn the_manuals_examples_parse_and_its_defaults_are_the_defaults() {
    let configs: Vec<Config> = examples().map(|example| example.parse().expect(example)).collect();
    assert!(configs.len() >= 8);
    let defaults: String = examples().filter(|example| example.starts_with("# The defaults")).collect();
    let describe = |config: Config| {
        let Config { reports, station, lifetimes, origin, limits, .. } = config;
        let unset = format!("Some({})", limits.burst());
        format!("{reports:?} {station:?} {lifetimes:?} {origin:?} {limits:?}").replace(&unset, "None")
    };
    assert_eq!(describe(defaults.parse().unwrap()), describe(Config::default()));
}

#[test]
fn the_examples_of_the_page_on_security_parse() {
    let examples: Vec<&str> = include_str!("../../../docs/security.md").split("```toml\n").skip(1).collect();
    assert_eq!(examples.len(), 2);
    examples.iter().for_each(|rest| drop(rest.split("```").next().unwrap().parse::<Config>().unwrap()));
}

#[test]
fn the_manual_has_every_key() {
    let sections = [
        "auth",
        "reports",
        "station",
        "lifetimes",
        "origin",
        "upstream",
        "tls",
        "http",
        "limits",
        "tables.Invoice",
    ];
    assert_eq!(error("nope = 1").matches('`').count(), 2 * (1 + sections.len()));
    for section in sections {
        let message = error(&format!("[{section}]\nnope = 1"));
        assert!(message.contains("line 2: unknown key `nope`"), "{message}");
        let written: String =
            examples().filter(|example| example.contains(&format!("[{section}]"))).collect();
        for key in message.split('`').skip(3).step_by(2) {
            assert!(written.contains(&format!("{key} = ")), "{key} in [{section}]");
        }
    }
}

#[test]
fn values_are_read_with_their_units() {
    let text = "reports.period = '100ms'\nstation = { lease = '2d', memory = '2MB', store = 4096 }\nlimits.body = '1 MiB'\n\
                http = { cors_origins = ['HTTPS://App.example.com:443/', 'capacitor://localhost'], hosts = 'Edge.example.com:80' }\n\
                tables.T = { lifetime = '30s', weight = 2, tolerance = 0 }";
    let config: Config = text.parse().unwrap();
    assert_eq!(
        (config.reports.period, config.station.lease),
        (Duration::from_millis(100), Duration::from_secs(172_800))
    );
    assert_eq!(
        (config.station.memory, config.station.store, config.limits.body),
        (2_000_000, 4_096, 1 << 20)
    );
    assert_eq!(config.http.cors_origins, ["https://app.example.com", "capacitor://localhost"]);
    assert_eq!(config.http.hosts, ["edge.example.com"]);
    assert_eq!(config.tables.sections["T"].lifetime, Method::Fixed { ms: 30_000 });
}

#[test]
fn a_bad_value_is_refused_with_its_line_and_the_remedy() {
    for (text, said) in [
        ("[reports]\nperiod = '99ms'", "line 2: period: \"99ms\" is too short; give at least 100ms"),
        ("[reports]\nperiod = 10", "line 2: period: expected a duration with its unit"),
        ("[reports]\nscheme = 'x'", "line 2: scheme: there is no report scheme"),
        ("[station]\nlease = '999999d'", "line 2: lease: \"999999d\" is too long"),
        ("[station]\nmemory = '-1MB'", "line 2: memory: expected a size"),
        ("[limits]\n\nrows = 0", "line 3: rows: expected a whole number"),
        ("[lifetimes]\nconfidence = nan", "line 2: confidence: expected a share"),
        ("\n[lifetimes]\nmin = '2d'", "line 2: min in [lifetimes]"),
        ("\n[auth]\naudience = 'app'", "line 2: [auth] has no key"),
        ("[auth]\nsecret = ''", "line 2: secret: expected text"),
        ("[auth]\nsecret = 'a'\nsecret_file = 'b'", "keep one"),
        ("[auth]\njwks_url = 'keys.json'", "not a URL"),
        ("[tls]\ncert_file = 'a'", "line 1: missing key `key_file`"),
        (
            "[http]\ncors_origins = ['app.example.com']",
            "line 2: cors_origins: \"app.example.com\" is not a web origin",
        ),
        ("[http]\nhosts = ['https://a.example.com']", "not a host name"),
        ("[tables.T]\nread = 1", "line 2: read: expected true, false or a filter"),
        ("[tables.T]\nweight = { a = -1 }", "line 2: weight: expected weights of 0 or more"),
        ("[tables.T]\nlifetime = 'soon'", "line 2: lifetime: expected \"auto\""),
        ("[tables]\nread = true", "line 2: read: expected a section such as [tables.Invoice]"),
        ("[tables.T]\n[tables.T]", "line 2: this is not valid TOML"),
    ] {
        assert!(error(text).contains(said), "{text}: {}", error(text));
    }
}

#[test]
fn no_message_shows_a_secret() {
    for text in [
        "[auth]\nsecret = 31337",
        "[auth]\nsecret = x31337",
        "[auth]\nsecret = \"x31337",
        "[auth]\nsecret = ['x31337']",
        "[auth]\nx31337==",
        "[auth]\nsecrets = 'x31337'",
        "[auth]\njwks_url = 'ftp://x31337'",
        "auth = 'x31337'",
        "auth = { secret = 'x31337', audience = 1 }",
        "upstream = 'x31337, expected x'",
    ] {
        assert!(!error(text).contains("31337"), "{}", error(text));
    }
    let config: Config =
        "auth = { secret = '31337', jwks_url = 'https://a/?31337' }\nupstream.token = '31337'"
            .parse()
            .unwrap();
    assert!(!format!("{config:?}").contains("31337"));
}

#[test]
fn a_file_loads_however_it_was_saved_and_its_paths_follow_it() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("hotcell.toml");
    assert!(Config::load(&path).unwrap_err().to_string().contains("hotcell.toml"));
    std::fs::write(folder.path().join("secret"), "\u{feff}sésame\r\n").unwrap();
    let text = "\u{feff}\r\n[auth]\r\nsecret_file = 'secret'\r\n[tls]\r\ncert_file = '/etc/cert'\r\nkey_file = 'key'";
    for bytes in [text.as_bytes().to_vec(), text.encode_utf16().flat_map(u16::to_le_bytes).collect()] {
        std::fs::write(&path, bytes).unwrap();
        let config = Config::load(&path).unwrap();
        assert_eq!(config.auth.unwrap().shared_secret().unwrap().unwrap().expose(), "sésame");
        let tls = config.tls.unwrap();
        assert_eq!((tls.cert_file, tls.key_file), ("/etc/cert".into(), folder.path().join("key")));
    }
    assert!(text.parse::<Config>().is_ok());
}
