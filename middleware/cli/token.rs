//! `hotcell token`.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use serde_json::{Value as Json, json};

use super::{Failure, Result, input, output};
use crate::Config;
use crate::schema::message::Claims;
use crate::station::auth;

#[derive(Args)]
pub struct Arguments {
    /// A configuration whose [auth] has a secret
    #[arg(long, env = "HOTCELL_CONFIG", value_name = "FILE")]
    config: PathBuf,
    /// Such as sub=7; the value is JSON, or else text
    #[arg(long, value_name = "NAME=VALUE", value_parser = claim)]
    claim: Vec<(String, Json)>,
    /// Make an admin's token, whatever admin in [auth] says
    #[arg(long)]
    admin: bool,
    /// How long until the token expires
    #[arg(long, value_name = "DURATION", default_value = "1d", value_parser = humantime::parse_duration)]
    valid_for: Duration,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(Arguments { config, claim, admin, valid_for, json }: Arguments) -> Result {
    let no_auth = || Failure::new(format!("{} has no [auth]; add one with a secret", config.display()));
    let signer = Config::load(&config)?.auth.ok_or_else(no_auth)?;
    let mut claims: Claims = claim.into_iter().collect();
    if admin {
        claims.extend(auth::own_claims());
    } else if signer.admin.is_some() && auth::claims_admin(&claims) {
        output::note("The claim admin=true counts only if admin in [auth] says so; to be sure, use --admin.");
    } else if auth::subject(&claims).is_none() && !auth::claims_admin(&claims) {
        output::note(
            "A station will refuse this token unless it is an admin's, since it names no user; add --claim sub=NAME.",
        );
    }
    let token = auth::mint(&signer, claims, valid_for)?;
    if json { output::json(&json!({"token": token})) } else { output::line(token) }
}

fn claim(text: &str) -> std::result::Result<(String, Json), &'static str> {
    let (name, value) = text.split_once('=').filter(|(name, _)| !name.is_empty()).ok_or("give NAME=VALUE")?;
    // RFC 7519 makes the subject a string, even one that looks like a number.
    let parsed = input::json::<Json>(value).filter(|parsed| name != "sub" || parsed.is_string());
    Ok((name.to_owned(), parsed.unwrap_or_else(|| value.into())))
}
