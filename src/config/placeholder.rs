//! Notices a variable's placeholder, such as `${JWT_SECRET}`, in a value written in the config.
//!
//! The config expands nothing, so the placeholder would itself be the secret, and anyone could
//! guess it. A real secret may hold `$`, `%` or braces too. So the less a syntax marks a name off,
//! the more the name must look like a variable's.

use std::sync::LazyLock;

use regex::Regex;

/// Any name, with the dots of `{{ .Values.secret }}`.
const ANY_NAME: &str = r"[A-Za-z_.][A-Za-z0-9_.-]+";
/// Upper-case words, as in `TOKEN` or `S3_KEY_2`.
const UPPER_NAME: &str = r"[A-Z]+[0-9]*(?:_+[A-Z0-9]+)*";
/// At least two such words.
const COMPOUND_NAME: &str = r"[A-Z]+[0-9]*(?:_+[A-Z0-9]+)+";

/// Each syntax, with the variable's name as its first group.
static SYNTAXES: LazyLock<Vec<Regex>> = LazyLock::new(|| {
    let patterns = [
        // `${NAME}`, `${NAME:-default}` and `${env:NAME}`, anywhere.
        format!(r"\$\{{\s*(?:env[:.])?({ANY_NAME})\s*(?:[-:?=+][^}}]*)?\}}"),
        // `$(NAME)`, anywhere.
        format!(r"\$\(({ANY_NAME})\)"),
        // `{{ name }}` and `{{ name | filter }}`, anywhere.
        format!(r"\{{\{{-?\s*({ANY_NAME})(?:[\s|(][^{{}}]*)?\}}\}}"),
        // `${X}` and `$(cat file)`, as the whole value.
        r"^\$\{(\w)\}$".into(),
        r"^\$\((\w+) .*\)$".into(),
        // `$NAME` and `%NAME%`, as the whole value.
        format!(r"^\$({UPPER_NAME})$"),
        format!(r"^%({UPPER_NAME})%$"),
        // `$SOME_NAME` and `%SOME_NAME%`, as a word or as a part of a URL.
        format!(r"(?:^|[ :/@=])\$({COMPOUND_NAME})(?:$|[ :/@&?.])"),
        format!(r"(?:^|[ :/@=])%({COMPOUND_NAME})%(?:$|[ :/@&?.])"),
    ];
    patterns
        .iter()
        .map(|pattern| Regex::new(pattern).expect("a valid pattern"))
        .collect()
});

/// A value holds a placeholder. This keeps nothing of the value that might be secret.
#[derive(Debug, thiserror::Error)]
#[error("this value holds a variable's placeholder, and the config does not expand variables")]
pub struct Placeholder {
    /// The variable's name, where it cannot well be a piece of a real secret.
    name: Option<String>,
    extent: Extent,
}

/// How much of the value the placeholder is.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Extent {
    Whole,
    Part,
}

impl Placeholder {
    pub fn find(value: &str) -> Option<Self> {
        let value = value.trim();
        // Nearly every value ends here, and the patterns are never compiled.
        if !value.contains(['$', '%', '{']) {
            return None;
        }

        let found = SYNTAXES.iter().find_map(|syntax| syntax.captures(value))?;
        let is_whole = found[0] == *value && value.starts_with(['$', '%', '{']);
        let extent = if is_whole {
            Extent::Whole
        } else {
            Extent::Part
        };

        let name = &found[1];
        let is_bracketed = is_whole && value.ends_with(['}', ')']);
        let may_show = is_upper_name(name) && (is_bracketed || name.contains('_'));
        Some(Self {
            name: may_show.then(|| name.into()),
            extent,
        })
    }

    /// What to write in its place.
    pub fn help(&self) -> String {
        let name = self.name.as_deref().unwrap_or("NAME");
        match self.extent {
            Extent::Whole => format!("write {{ env = \"{name}\" }}, with no quotes around it"),
            Extent::Part => {
                format!("put the whole value in a variable, and write {{ env = \"{name}\" }}")
            }
        }
    }
}

fn is_upper_name(name: &str) -> bool {
    static WHOLE: LazyLock<Regex> =
        LazyLock::new(|| Regex::new(&format!("^{UPPER_NAME}$")).expect("a valid pattern"));
    WHOLE.is_match(name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_placeholder_is_named_only_where_that_is_safe() {
        for (value, name, extent) in [
            ("${JWT_SECRET}", Some("JWT_SECRET"), Extent::Whole),
            (" $JWT_SECRET ", Some("JWT_SECRET"), Extent::Whole),
            ("${TOKEN:-hunter2}", Some("TOKEN"), Extent::Whole),
            ("${TOKEN-hunter2}", None, Extent::Whole),
            ("${env:TOKEN}", Some("TOKEN"), Extent::Whole),
            ("$(TOKEN)", Some("TOKEN"), Extent::Whole),
            ("$(cat secret.txt)", None, Extent::Whole),
            ("%JWT_SECRET%", Some("JWT_SECRET"), Extent::Whole),
            ("{{ jwt_secret | quote }}", None, Extent::Whole),
            ("{{.Values.secret}}", None, Extent::Whole),
            ("$XKQJZPWM", None, Extent::Whole),
            ("${{ secrets.TOKEN }}", None, Extent::Part),
            ("Bearer $API_TOKEN", Some("API_TOKEN"), Extent::Part),
            ("redis://:${REDIS_PW}@db", Some("REDIS_PW"), Extent::Part),
            ("http://%API_HOST%:80", Some("API_HOST"), Extent::Part),
            ("k3${QZ}x9", None, Extent::Part),
        ] {
            let found = Placeholder::find(value).expect(value);
            assert_eq!(
                (found.name.as_deref(), found.extent),
                (name, extent),
                "{value}"
            );
        }
    }

    #[test]
    fn real_values_are_not_placeholders() {
        for value in [
            "$ecr3t-x9",
            "$K7Q2ZP9X",
            "pa$$WORD",
            "$2b$12$R9h/cIPz0gi.URNNX3kh2O",
            "$argon2id$v=19$m=65536,t=3,p=4$c2FsdA$AAAA",
            "https://a.test/%C3%A9/%AB%CD?$filter=1",
            "https://a.test/users/{sub}",
            r#"{"a":{"b":1}}"#,
        ] {
            assert!(Placeholder::find(value).is_none(), "{value}");
        }
    }
}
