//! Logs in, in the same way for queries and for the change stream. `tokio-postgres` would do it only for queries,
//! and knows no `require_auth`.

use bytes::{Buf, Bytes};
use postgres_protocol::authentication::md5_hash;
use postgres_protocol::authentication::sasl::{
    ChannelBinding, SCRAM_SHA_256, SCRAM_SHA_256_PLUS, ScramSha256,
};
use postgres_protocol::message::frontend;

use super::address::Endpoint;
use super::connection::Fault;
use super::dial::Channel;
use super::parameters::Parameters;
use super::wire::Wire;

/// As `require_auth` names them.
const METHODS: [&str; 7] = ["none", "password", "md5", "scram-sha-256", "gss", "sspi", "oauth"];

/// The server's authentication messages.
const OK: u32 = 0;
const PASSWORD: u32 = 3;
const MD5: u32 = 5;
const SASL: u32 = 10;
const SASL_CONTINUE: u32 = 11;
const SASL_FINAL: u32 = 12;

#[derive(Clone, Copy, PartialEq)]
enum Binding {
    Disable,
    Prefer,
    Require,
}

pub struct Login {
    pub user: String,
    pub database: String,
    binding: Binding,
    /// The methods that the server may ask for.
    methods: Vec<&'static str>,
}

impl Login {
    pub fn new(parameters: &Parameters<'_>) -> Result<Login, String> {
        let user = parameters.text("user").map(str::to_owned).or_else(|| whoami::username().ok());
        let user = user.ok_or("the PostgreSQL URL names no user; write postgres://USER@HOST/DATABASE")?;
        let bindings =
            [("disable", Binding::Disable), ("prefer", Binding::Prefer), ("require", Binding::Require)];
        Ok(Login {
            database: parameters.text("dbname").unwrap_or(&user).to_owned(),
            user,
            binding: parameters.choice("channel_binding", &bindings)?.unwrap_or(Binding::Prefer),
            methods: allowed_methods(parameters)?,
        })
    }

    /// Starts a session with these settings. The wire's next message is the first after the login.
    pub async fn enter(
        &self,
        channel: Channel,
        endpoint: &Endpoint,
        settings: &[(&str, &str)],
    ) -> Result<Wire, Fault> {
        let Channel { mut wire, binding, tls_fault } = channel;
        let own = [("user", self.user.as_str()), ("database", &self.database), ("client_encoding", "UTF8")];
        wire.send(|out| frontend::startup_message(own.iter().chain(settings).copied(), out)).await?;
        match (self.authenticate(&mut wire, endpoint.password.as_deref(), binding).await, tls_fault) {
            (Ok(()), None) => Ok(wire),
            (Ok(()), Some(cause)) => {
                tracing::warn!(
                    "{cause}; sslmode=prefer goes on unencrypted, so mend that or set another mode"
                );
                Ok(wire)
            }
            (Err(fault), None) => Err(fault),
            (Err(fault), Some(cause)) => Err(Fault::Lost(format!("{cause}; and without TLS: {fault}"))),
        }
    }

    async fn authenticate(
        &self,
        wire: &mut Wire,
        password: Option<&str>,
        binding: Option<Vec<u8>>,
    ) -> Result<(), Fault> {
        let (kind, request) = challenge(wire).await?;
        let offers = |mechanism: &str| {
            kind == SASL && request.split(|byte| *byte == 0).any(|name| name == mechanism.as_bytes())
        };
        let (mechanism, binding) = match binding.filter(|_| self.binding != Binding::Disable) {
            Some(hash) if offers(SCRAM_SHA_256_PLUS) => {
                (SCRAM_SHA_256_PLUS, ChannelBinding::tls_server_end_point(hash))
            }
            // This tells a server that does offer binding that someone has removed the offer.
            Some(_) => (SCRAM_SHA_256, ChannelBinding::unrequested()),
            None => (SCRAM_SHA_256, ChannelBinding::unsupported()),
        };
        let method = match kind {
            OK => "none",
            PASSWORD => "password",
            MD5 => "md5",
            SASL if offers(mechanism) => "scram-sha-256",
            _ => return Err(Fault::Lost("the server asks for neither a password nor a certificate".into())),
        };
        // Both come before anything that is made from the password is sent.
        if !self.methods.contains(&method) {
            return Err(Fault::Lost(format!(
                "the server's method of login is {method}, which require_auth forbids"
            )));
        }
        if self.binding == Binding::Require && mechanism != SCRAM_SHA_256_PLUS {
            let cause = "channel_binding=require needs TLS, a SCRAM password, and a certificate signed by RSA or ECDSA";
            return Err(Fault::Lost(cause.into()));
        }
        let password = match password {
            _ if kind == OK => return Ok(()),
            Some(password) => password.as_bytes(),
            None => return Err(Fault::Lost("the server asks for a password, and none is given".into())),
        };
        match kind {
            PASSWORD => wire.send(|out| frontend::password_message(password, out)).await?,
            MD5 => {
                let salt = request[..].try_into().map_err(|_| Fault::garbled())?;
                let hash = md5_hash(self.user.as_bytes(), password, salt);
                wire.send(|out| frontend::password_message(hash.as_bytes(), out)).await?;
            }
            _ => {
                let mut scram = ScramSha256::new(password, binding);
                wire.send(|out| frontend::sasl_initial_response(mechanism, scram.message(), out)).await?;
                scram.update(&expect(wire, SASL_CONTINUE).await?)?;
                wire.send(|out| frontend::sasl_response(scram.message(), out)).await?;
                scram.finish(&expect(wire, SASL_FINAL).await?)?;
            }
        }
        expect(wire, OK).await.map(drop)
    }
}

/// `require_auth` lists the methods to allow or, each after a `!`, those to forbid.
fn allowed_methods(parameters: &Parameters<'_>) -> Result<Vec<&'static str>, String> {
    let listed = parameters.list("require_auth");
    let forbidden: Vec<&str> = listed.iter().filter_map(|method| method.strip_prefix('!')).collect();
    let forbids = forbidden.len() == listed.len();
    let named = if forbids { forbidden } else { listed };
    if !named.iter().all(|method| METHODS.contains(method)) {
        let (label, methods) = (parameters.label("require_auth"), METHODS.join(", "));
        return Err(format!(
            "{label} is not valid; list some of {methods}, with a ! before all or none of them"
        ));
    }
    Ok(METHODS.into_iter().filter(|method| named.contains(method) != forbids).collect())
}

/// The next authentication message: its kind, and the rest.
async fn challenge(wire: &mut Wire) -> Result<(u32, Bytes), Fault> {
    let (tag, mut body) = wire.receive().await?;
    let kind = body.try_get_u32().ok().filter(|_| tag == b'R').ok_or_else(Fault::garbled)?;
    Ok((kind, body))
}

async fn expect(wire: &mut Wire, kind: u32) -> Result<Bytes, Fault> {
    let (found, body) = challenge(wire).await?;
    if found == kind { Ok(body) } else { Err(Fault::garbled()) }
}
