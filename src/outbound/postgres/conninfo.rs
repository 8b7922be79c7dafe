//! The two spellings of a connection string: a URL, and `key=value` pairs (libpq, "Connection
//! Strings"). The client library reads both, but knows none of the parameters that name files.

use std::collections::BTreeMap;

use percent_encoding::percent_decode_str;

#[derive(Debug, thiserror::Error)]
#[error("this is not a PostgreSQL URL, such as \"postgres://user@host/database\"")]
pub struct Malformed;

/// Values by their parameter's name. Of two with one name, the later counts.
pub type Parameters = BTreeMap<String, String>;

pub fn parse(text: &str) -> Result<Parameters, Malformed> {
    let url = text
        .strip_prefix("postgres://")
        .or_else(|| text.strip_prefix("postgresql://"));
    let mut parameters = match url {
        Some(rest) => parse_url(rest)?,
        None => parse_pairs(text)?,
    };

    parameters.retain(|_, value| !value.is_empty());
    Ok(parameters)
}

/// One parameter as a `key='value'` pair.
pub fn to_pair(name: &str, value: &str) -> String {
    let escaped = value.replace('\\', "\\\\").replace('\'', "\\'");
    format!("{name}='{escaped}' ")
}

/// Reads `user:password@host:port,host:port/dbname?name=value`, of which every part is optional.
fn parse_url(mut rest: &str) -> Result<Parameters, Malformed> {
    let mut parameters = Parameters::new();

    if let Some((login, after)) = rest.split_once('@')
        && !is_path_and_query(login)
    {
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        parameters.insert("user".into(), decode(user)?);
        parameters.insert("password".into(), decode(password)?);
        rest = after;
    }

    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (servers, database) = rest.split_once('/').unwrap_or((rest, ""));
    let (mut hosts, mut ports) = (Vec::new(), Vec::new());
    for server in servers.split(',') {
        let (host, port) = split_server(server)?;
        hosts.push(decode(host)?);
        ports.push(decode(port)?);
    }
    parameters.insert("host".into(), hosts.join(","));
    parameters.insert("port".into(), ports.join(","));
    parameters.insert("dbname".into(), decode(database)?);

    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        match pair.split_once('=').ok_or(Malformed)? {
            // The JDBC driver's spelling.
            ("ssl", "true") => parameters.insert("sslmode".into(), "require".into()),
            (name, value) => parameters.insert(decode(name)?, decode(value)?),
        };
    }
    Ok(parameters)
}

/// Whether the text before an `@` runs into the query, as in `host/app?user=ann@example.com`.
/// A `/` alone may be part of a password.
fn is_path_and_query(text: &str) -> bool {
    text.split_once('?')
        .is_some_and(|(path, query)| path.contains('/') && query.contains('='))
}

fn split_server(server: &str) -> Result<(&str, &str), Malformed> {
    let Some(bracketed) = server.strip_prefix('[') else {
        return Ok(server.split_once(':').unwrap_or((server, "")));
    };
    match bracketed.split_once(']').ok_or(Malformed)? {
        (host, "") => Ok((host, "")),
        (host, port) => Ok((host, port.strip_prefix(':').ok_or(Malformed)?)),
    }
}

fn decode(text: &str) -> Result<String, Malformed> {
    let decoded = percent_decode_str(text).decode_utf8();
    decoded.map(String::from).map_err(|_| Malformed)
}

fn parse_pairs(mut rest: &str) -> Result<Parameters, Malformed> {
    let mut parameters = Parameters::new();
    while !rest.trim().is_empty() {
        let (name, after) = rest.split_once('=').ok_or(Malformed)?;
        let name = name.trim();
        if name.is_empty() || !name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_') {
            return Err(Malformed);
        }

        let value;
        (value, rest) = take_value(after.trim_start())?;
        parameters.insert(name.into(), value);
    }
    Ok(parameters)
}

/// A value, which ends at a space or stands in single quotes, and the text after it.
fn take_value(text: &str) -> Result<(String, &str), Malformed> {
    let is_quoted = text.starts_with('\'');
    let mut characters = text[usize::from(is_quoted)..].chars();

    let mut value = String::new();
    loop {
        match characters.next() {
            Some('\\') => value.extend(characters.next()),
            Some('\'') if is_quoted => break,
            Some(space) if !is_quoted && space.is_whitespace() => break,
            Some(other) => value.push(other),
            None if is_quoted => return Err(Malformed),
            None => break,
        }
    }
    Ok((value, characters.as_str()))
}
