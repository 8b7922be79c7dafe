//! The errors that are known by their JSON.

use http::Method;
use serde_json::Value;

use super::outline::outline;
use super::{BackendError, Extent, Protocol, Verdict};

/// One error's JSON, as far as it has come.
struct Sample<'a> {
    error: &'a BackendError<'a>,
    body: &'a Value,
    extent: Extent,
}

type Rule = fn(&Sample) -> bool;

const RULES: [(Protocol, Rule); 13] = [
    (Protocol::OAuth, oauth),
    (Protocol::JsonRpc, json_rpc),
    (Protocol::GraphQl, graphql),
    (Protocol::Scim, scim),
    (Protocol::Aws, aws),
    (Protocol::OciRegistry, oci_registry),
    (Protocol::Twirp, twirp),
    (Protocol::Connect, connect),
    (Protocol::GoogleStatus, google_status),
    (Protocol::Kubernetes, kubernetes),
    (Protocol::Anthropic, anthropic),
    (Protocol::OpenAi, openai),
    (Protocol::Prometheus, prometheus),
];

pub fn judge(error: &BackendError, text: &[u8], extent: Extent) -> Verdict {
    let Some(outline) = outline(text) else {
        return Verdict::Ordinary;
    };

    // A JSON-RPC or GraphQL batch is a list of answers, and so is one of Google's streams.
    let body = outline.get(0).unwrap_or(&outline);
    let sample = Sample {
        error,
        body,
        extent,
    };
    match RULES.iter().find(|(_, fits)| fits(&sample)) {
        Some((protocol, _)) => Verdict::Fixed(*protocol),
        None => Verdict::Undecided,
    }
}

impl Sample<'_> {
    /// Whether `object` has no member but these. That is not known while more may come.
    fn has_only(&self, object: &Value, names: &[&str]) -> bool {
        self.extent == Extent::Final
            && object
                .as_object()
                .is_some_and(|members| members.keys().all(|name| names.contains(&name.as_str())))
    }
}

fn has_all(object: &Value, names: &[&str]) -> bool {
    names.iter().all(|name| object.get(name).is_some())
}

/// Whether `value` is one of the words of `list`.
fn is_among(value: &Value, list: &str) -> bool {
    list.split_ascii_whitespace().any(|word| value == word)
}

/// Whether `value` is a string of letters, digits and the punctuation of a code.
fn is_code(value: &Value) -> bool {
    let fits = |byte: u8| byte.is_ascii_alphanumeric() || b"_-.:/#".contains(&byte);
    value
        .as_str()
        .is_some_and(|text| !text.is_empty() && text.bytes().all(fits))
}

/// Those of RFC 6749 §4.1.2.1 and §5.2, RFC 6750 §3.1, RFC 7009 §2.2.1, RFC 7591 §3.2.2,
/// RFC 8628 §3.5, RFC 8707 §2, RFC 9101 §7, RFC 9396 §5, RFC 9449 §12.2 and OpenID Connect Core
/// §3.1.2.6.
const OAUTH_CODES: &str = "
    invalid_request invalid_client invalid_grant unauthorized_client unsupported_grant_type
    invalid_scope access_denied unsupported_response_type server_error temporarily_unavailable
    invalid_token insufficient_scope unsupported_token_type invalid_redirect_uri
    invalid_client_metadata invalid_software_statement unapproved_software_statement
    authorization_pending slow_down expired_token invalid_target invalid_request_uri
    invalid_request_object invalid_authorization_details invalid_dpop_proof use_dpop_nonce
    interaction_required login_required consent_required";

/// RFC 6749 §5.2. A server's own code (§8.5) is known by the description beside it.
fn oauth(sample: &Sample) -> bool {
    const MEMBERS: [&str; 5] = ["error", "error_description", "error_uri", "state", "iss"];

    let body = sample.body;
    let is_described = body["error_description"].is_string() || body["error_uri"].is_string();
    let has_code =
        is_among(&body["error"], OAUTH_CODES) || (is_code(&body["error"]) && is_described);

    // Any application might call its crash a `server_error`, and put a stack trace beside it.
    has_code && (sample.error.status.is_client_error() || sample.has_only(body, &MEMBERS))
}

/// JSON-RPC 2.0 §5, which MCP uses, and JSON-RPC 1.0 §1.2.
fn json_rpc(Sample { body, .. }: &Sample) -> bool {
    body["jsonrpc"] == "2.0" || (has_all(body, &["result", "id"]) && body["error"]["code"].is_i64())
}

/// GraphQL §7.1, "Response Format". Validators also list errors with a `message` and a `path`,
/// but put members of their own beside them.
fn graphql(sample: &Sample) -> bool {
    let first = &sample.body["errors"][0];
    let has_own_member = first["locations"].is_array() || first["extensions"].is_object();
    let has_no_other = sample.has_only(sample.body, &["errors", "data", "extensions"])
        && sample.has_only(first, &["message", "locations", "path", "extensions"]);

    first["message"].is_string() && (has_own_member || has_no_other)
}

/// RFC 7644 §3.12.
fn scim(Sample { body, .. }: &Sample) -> bool {
    let mut schemas = body["schemas"].as_array().into_iter().flatten();
    schemas.any(|schema| schema == "urn:ietf:params:scim:api:messages:2.0:Error")
}

/// Smithy, "AWS JSON 1.0 protocol", "Operation error serialization".
fn aws(Sample { body, .. }: &Sample) -> bool {
    is_code(&body["__type"])
}

/// The OCI Distribution Specification's, and those that Docker's registry adds.
const REGISTRY_CODES: &str = "
    BLOB_UNKNOWN BLOB_UPLOAD_INVALID BLOB_UPLOAD_UNKNOWN DIGEST_INVALID MANIFEST_BLOB_UNKNOWN
    MANIFEST_INVALID MANIFEST_UNKNOWN NAME_INVALID NAME_UNKNOWN SIZE_INVALID UNAUTHORIZED DENIED
    UNSUPPORTED TOOMANYREQUESTS MANIFEST_UNVERIFIED TAG_INVALID RANGE_INVALID
    PAGINATION_NUMBER_INVALID";

/// The OCI Distribution Specification, "Error Codes". All its endpoints are under `/v2/`.
fn oci_registry(Sample { body, error, .. }: &Sample) -> bool {
    error.path.contains("/v2/") && is_among(&body["errors"][0]["code"], REGISTRY_CODES)
}

/// gRPC's status codes, as Connect and Twirp spell them.
const RPC_CODES: &str = "
    canceled unknown invalid_argument deadline_exceeded not_found already_exists permission_denied
    resource_exhausted failed_precondition aborted out_of_range unimplemented internal unavailable
    data_loss unauthenticated";

/// The Twirp wire protocol v7, "Errors".
fn twirp(Sample { body, .. }: &Sample) -> bool {
    let code = &body["code"];
    (is_among(code, RPC_CODES) || is_among(code, "malformed bad_route dataloss"))
        && body["msg"].is_string()
}

/// The Connect protocol, "Error and EndStreamResponse". Many an API has the same `code` and
/// `message`, so the request must be a Connect call too.
fn connect(sample: &Sample) -> bool {
    is_among(&sample.body["code"], RPC_CODES)
        && sample.has_only(sample.body, &["code", "message", "details"])
        && is_connect_call(sample.error)
}

/// The Connect protocol, "Unary-Request" and "Unary-Get-Request". A call need not name the
/// version, and is then known by its path, `/package.Service/Method`.
fn is_connect_call(error: &BackendError) -> bool {
    let mut parameters = error.query.unwrap_or_default().split('&');
    let names_version = error
        .request_headers
        .contains_key("connect-protocol-version")
        || parameters.any(|parameter| parameter == "connect=v1");

    let is_capitalised = |name: &str| name.starts_with(|first: char| first.is_ascii_uppercase());
    let mut segments = error.path.rsplit('/');
    let method = segments.next().unwrap_or_default();
    let service = segments.next().and_then(|name| name.rsplit_once('.'));
    let names_procedure =
        is_capitalised(method) && service.is_some_and(|(_, name)| is_capitalised(name));

    names_version || (error.method == Method::POST && names_procedure)
}

/// Google's AIP-193, "HTTP/1.1+JSON representation", in which the older APIs have `errors` for
/// `status`. gRPC transcoders send the `google.rpc.Status` bare.
fn google_status(sample: &Sample) -> bool {
    let (body, inner) = (sample.body, &sample.body["error"]);

    let status = inner["status"].as_str().unwrap_or_default();
    let names_code =
        status == "CANCELLED" || is_among(&status.to_ascii_lowercase().into(), RPC_CODES);
    let is_wrapped = inner["code"].is_u64() && (names_code || inner["errors"].is_array());

    let is_bare = matches!(body["code"].as_u64(), Some(1..=16))
        && body["message"].is_string()
        && body["details"].is_array()
        && sample.has_only(body, &["code", "message", "details"]);
    is_wrapped || is_bare
}

/// The Kubernetes API conventions, "Response Status Kind".
fn kubernetes(Sample { body, .. }: &Sample) -> bool {
    body["kind"] == "Status" && body["apiVersion"] == "v1"
}

/// Anthropic's API reference, "Errors".
fn anthropic(Sample { body, .. }: &Sample) -> bool {
    body["type"] == "error" && is_code(&body["error"]["type"])
}

/// The `ErrorResponse` of OpenAI's OpenAPI document. Servers that imitate it leave `param` out.
fn openai(sample: &Sample) -> bool {
    let inner = &sample.body["error"];
    let kind = inner["type"].as_str().unwrap_or_default();
    let is_imitation = sample.has_only(sample.body, &["error"])
        && sample.has_only(inner, &["message", "type", "code"])
        && (kind.ends_with("_error") || has_all(inner, &["type", "code"]));

    inner["message"].is_string() && (has_all(inner, &["type", "param"]) || is_imitation)
}

/// Prometheus' HTTP API, "Format overview".
fn prometheus(Sample { body, .. }: &Sample) -> bool {
    body["status"] == "error" && is_code(&body["errorType"]) && body["error"].is_string()
}
