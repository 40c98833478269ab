use std::sync::atomic::{AtomicUsize, Ordering};

use axum::http::StatusCode;
use parking_lot::Mutex;
use serde_json::{Value as Json, json};

use super::jwks::Pace;
use super::*;
use crate::station::config::Config;

const KEYS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/keys");
const PAIRS: [&str; 3] = ["rs256", "es256", "eddsa"];

fn key_file(name: &str) -> Vec<u8> {
    std::fs::read(format!("{KEYS}/{name}")).unwrap()
}

fn config(keys: &str) -> AuthConfig {
    format!("[auth]\n{keys}").parse::<Config>().unwrap().auth.unwrap()
}

fn with_secret(secret: &[u8], claims: &Json) -> String {
    jsonwebtoken::encode(&Header::default(), claims, &EncodingKey::from_secret(secret)).unwrap()
}

fn with_pair(pair: &str, key_id: Option<&str>) -> String {
    let pem = key_file(&format!("{pair}.key"));
    let (alg, key) = match pair {
        "rs256" => (Algorithm::RS256, EncodingKey::from_rsa_pem(&pem)),
        "es256" => (Algorithm::ES256, EncodingKey::from_ec_pem(&pem)),
        _ => (Algorithm::EdDSA, EncodingKey::from_ed_pem(&pem)),
    };
    let header = Header { alg, kid: key_id.map(str::to_owned), ..Header::default() };
    jsonwebtoken::encode(&header, &json!({"sub": "ann"}), &key.unwrap()).unwrap()
}

async fn refusal(verifier: &Verifier, token: &str) -> Option<Code> {
    verifier.verify(token).await.err().map(|problem| problem.code)
}

#[tokio::test]
async fn a_minted_token_names_its_user_until_it_expires() {
    let config = config("secret = 's'\naudience = ['app', 'other']\nissuer = 'us'");
    let (verifier, before) = (Verifier::new(&config).unwrap(), SystemTime::now());
    let token =
        mint(&config, json!({"sub": 7}).as_object().unwrap().clone(), Duration::from_secs(600)).unwrap();
    let identity = verifier.verify(&token).await.unwrap();
    assert_eq!((identity.user.as_deref(), &identity.claims["sub"]), (Some("7"), &json!("7")));
    assert!(identity.expires.unwrap() >= before + Duration::from_secs(600));
    let lasting = mint(&config, own_claims(), Duration::MAX).unwrap();
    let own = verifier.verify(&lasting).await.unwrap().claims;
    assert!(is_own(&own) && claims_admin(&own));
    assert!(!is_own(&verifier.verify(&with_secret(b"s", &own.into())).await.unwrap().claims));
}

#[tokio::test]
async fn claims_that_do_not_hold_are_named() {
    let strict = Verifier::new(&config("secret = 's'\naudience = 'app'\nissuer = 'us'")).unwrap();
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let good = json!({"sub": "ann", "aud": ["web", "app"], "iss": "us", "nbf": now + 30});
    strict.verify(&with_secret(b"s", &good)).await.unwrap();
    for (claim, value, said) in [
        ("exp", Some(json!(now - 1)), "expired"),
        ("exp", Some(json!(-1e300)), "expired"),
        ("exp", Some(json!("never")), "not a time"),
        ("nbf", Some(json!(now + 3_600)), "not valid yet"),
        ("aud", Some(json!("web")), "audience"),
        ("aud", None, "audience"),
        ("iss", Some(json!("them")), "issuer"),
        ("iss", None, "issuer"),
    ] {
        let mut claims = good.as_object().unwrap().clone();
        claims.remove(claim);
        claims.extend(value.map(|value| (claim.to_owned(), value)));
        let problem = strict.verify(&with_secret(b"s", &claims.into())).await.unwrap_err();
        assert!(problem.code == Code::Unauthorized && problem.detail.contains(said), "{claim}: {problem}");
    }
    let no_audience = Verifier::new(&config("secret = 's'")).unwrap();
    assert_eq!(refusal(&no_audience, &with_secret(b"s", &good)).await, Some(Code::Unauthorized));
}

#[tokio::test]
async fn a_public_key_verifies_its_own_algorithm_and_no_other() {
    for pair in PAIRS {
        let verifier = Verifier::new(&config(&format!("public_key_file = '{KEYS}/{pair}.pub'"))).unwrap();
        for signer in PAIRS {
            assert_eq!(verifier.verify(&with_pair(signer, Some("any"))).await.is_ok(), signer == pair);
        }
        let token = with_pair(pair, None);
        let [header, claims, signature] = token.split('.').collect::<Vec<_>>()[..] else { panic!() };
        let part = |json: Json| URL_SAFE_NO_PAD.encode(json.to_string());
        for bad in [
            with_secret(&key_file(&format!("{pair}.pub")), &json!({"sub": "ann"})),
            format!("{}.{claims}.", part(json!({"alg": "none"}))),
            format!("{header}.{}.{signature}", part(json!({"admin": true}))),
            format!("{header}.{claims}."),
            format!("{token}.{signature}"),
            token.repeat(1_000),
            "..".into(),
            String::new(),
        ] {
            assert_eq!(refusal(&verifier, &bad).await, Some(Code::Unauthorized), "{bad:.200}");
        }
    }
}

#[tokio::test]
async fn a_key_file_holds_several_public_keys_and_nothing_else() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let load = |bytes: &[u8]| {
        std::fs::write(&file, bytes).unwrap();
        Verifier::new(&config(&format!("public_key_file = '{}'", file.path().display())))
    };
    let verifier = load(&PAIRS.map(|pair| key_file(&format!("{pair}.pub"))).concat()).unwrap();
    for pair in PAIRS {
        assert_eq!(refusal(&verifier, &with_pair(pair, None)).await, None);
    }
    assert!(load(&key_file("rs256.key")).err().unwrap().to_string().contains("private key"));
    assert!(load(b"ssh-rsa AAAA").err().unwrap().to_string().contains("in PEM form"));
}

/// An identity provider on loopback.
#[derive(Default)]
struct Provider {
    /// None while it is down.
    keys: Mutex<Option<Vec<Json>>>,
    fetches: AtomicUsize,
}

impl Provider {
    async fn start(pace: Pace) -> (Arc<Provider>, Verifier) {
        let provider = Arc::new(Provider::default());
        let served = provider.clone();
        let answer = async move || {
            served.fetches.fetch_add(1, Ordering::SeqCst);
            served
                .keys
                .lock()
                .as_ref()
                .map(|keys| json!({"keys": keys}).to_string())
                .ok_or(StatusCode::BAD_GATEWAY)
        };
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let config = config(&format!("jwks_url = 'http://{}/'", listener.local_addr().unwrap()));
        tokio::spawn(axum::serve(listener, axum::Router::new().fallback(answer)).into_future());
        let jwks = Jwks::new(config.jwks_url.clone().unwrap(), pace).unwrap();
        (provider, Verifier { jwks: Some(jwks), ..Verifier::new(&config).unwrap() })
    }

    fn publish(&self, pairs: &[&str]) {
        let all: Json = serde_json::from_slice(&key_file("jwks.json")).unwrap();
        let chosen =
            all["keys"].as_array().unwrap().iter().filter(|key| pairs.iter().any(|pair| key["kid"] == *pair));
        let unusable = [json!({"kty": "oct", "k": "cw"}), json!({"kty": "RSA"}), json!(1)];
        *self.keys.lock() = Some(unusable.into_iter().chain(chosen.cloned()).collect());
    }

    fn fetches(&self) -> usize {
        self.fetches.load(Ordering::SeqCst)
    }
}

#[tokio::test]
async fn published_keys_are_fetched_once_and_again_when_they_rotate() {
    let (provider, verifier) = Provider::start(Pace::default()).await;
    provider.publish(&["rs256", "es256"]);
    let old = with_pair("rs256", Some("rs256"));
    let crowd = futures_util::future::join_all((0..10).map(|_| refusal(&verifier, &old))).await;
    assert_eq!(crowd, [None; 10]);
    assert_eq!(refusal(&verifier, &with_pair("es256", None)).await, None);
    assert_eq!(refusal(&verifier, &with_pair("es256", Some("rs256"))).await, Some(Code::Unauthorized));
    assert_eq!(
        refusal(&verifier, &with_secret(b"s", &json!({"sub": "ann"}))).await,
        Some(Code::Unauthorized)
    );
    assert_eq!(provider.fetches(), 1);

    let generation = verifier.generation();
    provider.publish(&["eddsa"]);
    assert_eq!(refusal(&verifier, &with_pair("eddsa", Some("eddsa"))).await, None);
    assert_eq!(refusal(&verifier, &old).await, Some(Code::Unauthorized));
    assert_eq!(verifier.generation(), generation + 1);
}

#[tokio::test]
async fn unknown_keys_cause_a_bounded_number_of_fetches() {
    let pace = Pace { refetch: Duration::from_secs(3_600), ..Pace::default() };
    let (provider, verifier) = Provider::start(pace).await;
    provider.publish(&["es256"]);
    for number in 0..30 {
        assert_eq!(
            refusal(&verifier, &with_pair("eddsa", Some(&number.to_string()))).await,
            Some(Code::Unauthorized)
        );
    }
    assert_eq!(provider.fetches(), pace.burst as usize);
}

#[tokio::test]
async fn a_provider_that_is_down_refuses_nobody() {
    let (provider, verifier) = Provider::start(Pace::default()).await;
    let token = with_pair("eddsa", Some("eddsa"));
    assert_eq!(refusal(&verifier, &token).await, Some(Code::Unavailable));
    provider.publish(&["eddsa"]);
    assert_eq!(refusal(&verifier, &token).await, None);
    *provider.keys.lock() = None;
    assert_eq!(refusal(&verifier, &with_pair("es256", Some("es256"))).await, Some(Code::Unavailable));
    assert_eq!(refusal(&verifier, &token).await, None);
}

#[tokio::test]
async fn a_withdrawn_key_is_noticed_without_any_request() {
    let (provider, verifier) =
        Provider::start(Pace { refresh: Duration::from_millis(20), ..Pace::default() }).await;
    let token = with_pair("eddsa", Some("eddsa"));
    provider.publish(&["eddsa"]);
    assert_eq!(refusal(&verifier, &token).await, None);
    let generation = verifier.generation();
    provider.publish(&[]);
    let moved = async {
        while verifier.generation() == generation {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), moved).await.unwrap();
    assert_eq!(refusal(&verifier, &token).await, Some(Code::Unauthorized));
}
