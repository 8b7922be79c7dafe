//! Runs the operator's query, in a way that suits any table.
//!
//! No statement is named and no setting is changed, so a pooler may hand each query to another
//! server. Rows come back as JSON, so that the client need not know their types.

use std::error::Error;

use bytes::BytesMut;
use parking_lot::Mutex;
use serde_json::{Map, Value};
use tokio_postgres::Client;
use tokio_postgres::types::{Format, IsNull, Kind, ToSql, Type, to_sql_checked};

/// With one prefix.
const MAX_ROWS: usize = 64;

/// The columns that JSON would misrepresent, as the database itself reads them: a `char(n)` without
/// its padding, a `numeric` with all its digits, and a time in Unix seconds, by the session's zone if
/// it has none. `COALESCE` gives a domain's base type. `absent` stands in for each column that the
/// query does not return.
const CORRECTIONS: &str = "
    SELECT (
        SELECT jsonb_strip_nulls(jsonb_build_object(
            'id', CASE WHEN pg_typeof(id) = ANY (as_text) THEN id::text END,
            'tenant', CASE WHEN pg_typeof(tenant) = ANY (as_text) THEN tenant::text END,
            'expires', CASE WHEN pg_typeof(COALESCE(expires, NULL))
                    = ANY ('{date,timestamp,timestamptz}'::regtype[])
                THEN extract(epoch FROM (to_jsonb(expires) #>> '{}')::timestamptz)::text END
        ))
        FROM (SELECT found.*) own
    )
    FROM (SELECT '' id, '' tenant, '' expires, '{bpchar,numeric}'::regtype[] as_text) absent";

/// The operator's query for the rows of one hash or prefix.
pub(super) struct KeyQuery {
    written: String,
    wrapped: String,
    /// Found on first use, and again after a failure, since the table may have changed.
    binding: Mutex<Option<Binding>>,
}

/// What `$1` is.
pub(super) enum Parameter {
    Digest([u8; 32]),
    Prefix(String),
}

/// How `$1` is sent.
#[derive(Clone, Copy, PartialEq)]
enum Binding {
    /// With no type, so that it takes the column's, and the column's index is used.
    Inferred,
    /// As `text`, where the query leaves its type open.
    Text,
    /// As bytes, where it is compared with a `bytea`.
    Bytes,
}

impl KeyQuery {
    pub fn new(written: &str) -> Self {
        // The line break ends a comment on the query's last line.
        let written = format!("({}\n)", written.trim().trim_end_matches(';'));
        Self {
            wrapped: format!(
                "SELECT to_jsonb(found.*) || ({CORRECTIONS}) FROM {written} found LIMIT {MAX_ROWS}"
            ),
            written,
            binding: Mutex::new(None),
        }
    }

    pub async fn run(
        &self,
        client: &Client,
        parameter: &Parameter,
    ) -> Result<Vec<Map<String, Value>>, tokio_postgres::Error> {
        let known = *self.binding.lock();
        let binding = match known {
            Some(binding) => binding,
            None => self.find_binding(client).await?,
        };
        *self.binding.lock() = Some(binding);

        let value = AsText(match binding {
            Binding::Bytes => format!("\\x{}", hex::encode(parameter.bytes())),
            Binding::Inferred | Binding::Text => parameter.text(),
        });
        let arguments: [(&(dyn ToSql + Sync), _); 1] = [(&value, binding.declared_type())];
        let rows = match client.query_typed(&self.wrapped, &arguments).await {
            Ok(rows) => rows,
            Err(error) if is_not_of_the_columns_type(&error) => Vec::new(),
            Err(error) => {
                *self.binding.lock() = None;
                return Err(error);
            }
        };

        let mut objects = Vec::new();
        for row in rows {
            if let Value::Object(columns) = row.try_get(0)? {
                objects.push(columns);
            }
        }
        Ok(objects)
    }

    async fn find_binding(&self, client: &Client) -> Result<Binding, tokio_postgres::Error> {
        let inferred = self.type_of_parameter(client, Binding::Inferred).await;
        if inferred.as_ref().is_ok_and(|name| name != "bytea") {
            return Ok(Binding::Inferred);
        }

        // A query that casts `$1` to `bytea` by itself works with text, and means the text's bytes.
        match (
            self.type_of_parameter(client, Binding::Text).await,
            inferred,
        ) {
            (Ok(_), _) => Ok(Binding::Text),
            (Err(error), Ok(_)) if error.as_db_error().is_some() => Ok(Binding::Bytes),
            (Err(error), _) => Err(error),
        }
    }

    /// Has the server analyse the query, without running it.
    async fn type_of_parameter(
        &self,
        client: &Client,
        binding: Binding,
    ) -> Result<String, tokio_postgres::Error> {
        let probe = format!(
            "SELECT pg_typeof($1)::text FROM (SELECT 1) one LEFT JOIN {} found ON false",
            self.written
        );
        let null = None::<AsText>;
        let arguments: [(&(dyn ToSql + Sync), _); 1] = [(&null, binding.declared_type())];
        client.query_typed_one(&probe, &arguments).await?.try_get(0)
    }
}

/// Whether the server could not read `$1`, as with a made-up prefix for a `uuid` column. Such a key
/// is unknown, and the database is well. Class 22 is "data exception".
fn is_not_of_the_columns_type(error: &tokio_postgres::Error) -> bool {
    error.as_db_error().is_some_and(|error| {
        let context = error.where_().unwrap_or_default();
        error.code().code().starts_with("22") && context.contains("$1") && !context.contains('\n')
    })
}

impl Parameter {
    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Digest(digest) => digest,
            Self::Prefix(prefix) => prefix.as_bytes(),
        }
    }

    pub fn text(&self) -> String {
        match self {
            Self::Digest(digest) => hex::encode(digest),
            Self::Prefix(prefix) => prefix.clone(),
        }
    }
}

impl Binding {
    fn declared_type(self) -> Type {
        match self {
            // In the protocol's Parse message, the OID zero leaves the type to the server.
            Self::Inferred => Type::new("unspecified".into(), 0, Kind::Simple, String::new()),
            Self::Text => Type::TEXT,
            Self::Bytes => Type::BYTEA,
        }
    }
}

/// A value in the protocol's text format, which the server reads as whatever type it needs.
#[derive(Debug)]
struct AsText(String);

impl ToSql for AsText {
    fn to_sql(&self, _: &Type, out: &mut BytesMut) -> Result<IsNull, Box<dyn Error + Sync + Send>> {
        out.extend_from_slice(self.0.as_bytes());
        Ok(IsNull::No)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    fn encode_format(&self, _: &Type) -> Format {
        Format::Text
    }

    to_sql_checked!();
}
