//! A `postgres://` URL, taken apart. No error quotes a value, since any may be part of a password.

use percent_encoding::percent_decode_str;

/// The parameters that the URL sets, in order.
pub fn pairs(url: &str) -> Result<Vec<(String, String)>, String> {
    let (_, rest) = url.split_once("://").ok_or_else(|| invalid("it has no scheme"))?;
    let (credentials, rest) = rest.split_once('@').unwrap_or(("", rest));
    if rest.contains('@') || credentials.contains("password=") {
        return Err("the PostgreSQL URL has an @ inside a name or password; write it as %40".into());
    }
    let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
    let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (servers, database) = place.split_once('/').unwrap_or((place, ""));
    let (hosts, ports): (Vec<_>, Vec<_>) = servers.split(',').map(host_and_port).collect::<Result<_, _>>()?;
    let (hosts, ports) = (hosts.join(","), ports.join(","));

    let parts =
        [("user", user), ("password", password), ("host", &hosts), ("port", &ports), ("dbname", database)];
    let given = parts.into_iter().filter(|(_, value)| !value.is_empty());
    let mut pairs: Vec<_> = given.map(|(name, value)| (name.to_owned(), decode(value))).collect();
    let query_start = pairs.len();
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        let (name, value) = pair.split_once('=').ok_or_else(|| invalid("a parameter has no ="))?;
        let (name, value) = (decode(name), decode(value));
        // `host=a&host=b` is a list of servers.
        match pairs[query_start..].iter_mut().find(|(earlier, _)| *earlier == name) {
            Some((_, list)) if name == "host" || name == "port" => *list += &format!(",{value}"),
            _ => pairs.push((name, value)),
        }
    }
    Ok(pairs)
}

fn host_and_port(server: &str) -> Result<(&str, &str), String> {
    let Some(bracketed) = server.strip_prefix('[') else {
        return Ok(server.split_once(':').unwrap_or((server, "")));
    };
    let without_port = || Some((bracketed.strip_suffix(']')?, ""));
    bracketed.split_once("]:").or_else(without_port).ok_or_else(|| invalid("a [ is not closed"))
}

fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

fn invalid(cause: &str) -> String {
    format!("the PostgreSQL URL is not valid ({cause}); write postgres://USER:PASSWORD@HOST:PORT/DATABASE")
}
