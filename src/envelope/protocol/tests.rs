//! Each protocol's errors, beside the ordinary ones that look most like them.

use std::io::Write;

use proptest::prelude::*;

use super::Protocol::*;
use super::*;

const BROWSER: &str = "accept: text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8";
const HTML: &str = "content-type: text/html; charset=utf-8";
const PLAIN: &str = "content-type: text/plain";

/// `request` is "METHOD /target", and `response` a status. Header lines may follow each.
fn with_error<T>(request: &str, response: &str, judge: impl FnOnce(&BackendError) -> T) -> T {
    fn split(head: &str) -> (&str, HeaderList) {
        let mut lines = head.lines();
        let first = lines.next().unwrap();
        let headers = Vec::from_iter(lines.map(|line| line.split_once(": ").unwrap()));
        (first, HeaderList::of(&headers))
    }

    let ((line, request_headers), (status, headers)) = (split(request), split(response));
    let (method, target) = line.split_once(' ').unwrap();
    let target: http::Uri = target.parse().unwrap();
    judge(&BackendError {
        method: &method.parse().unwrap(),
        path: target.path(),
        query: target.query(),
        request_headers: &request_headers,
        status: status.parse().unwrap(),
        headers: &headers,
    })
}

/// Also holds every start of the body to the verdict on the whole.
#[track_caller]
fn protocol(request: &str, response: &str, body: &str) -> Option<Protocol> {
    with_error(request, response, |error| {
        let whole = error.judge_body(body.as_bytes(), Extent::Final);
        for length in 0..=body.len() {
            let early = error.judge_body(&body.as_bytes()[..length], Extent::Growing);
            assert!(
                early == Verdict::Undecided || early == whole,
                "{early:?} after {length} bytes of {body}"
            );
        }

        match whole {
            Verdict::Fixed(protocol) => Some(protocol),
            _ => error.judge_head(),
        }
    })
}

#[test]
fn a_protocols_body_is_known() {
    let soap = |uri| format!(r#"<?xml version="1.0"?><!-- x --><s:Envelope xmlns:s="{uri}">"#);
    let soap_1_1 = soap("http://schemas.xmlsoap.org/soap/envelope/");
    let soap_1_2 = soap("http://www.w3.org/2003/05/soap-envelope");

    #[rustfmt::skip]
    let rows = [
        (OAuth, r#"{"error":"invalid_grant"}"#),
        (OAuth, "\u{feff} {\"error\":\"authorization_pending\",\"interval\":5}"),
        (OAuth, r#"{"error":"mfa_required","error_description":"More","mfa_token":"t"}"#),
        (JsonRpc, r#"{"jsonrpc":"2.0","id":null,"error":{"code":-32700,"message":"Parse"}}"#),
        (JsonRpc, r#"[{"id":1,"result":7,"jsonrpc":"2.0"},{"id":2,"error":{}}]"#),
        (JsonRpc, r#"{"result":null,"error":{"code":-5,"message":"No block"},"id":1}"#),
        (GraphQl, r#"{"errors":[{"message":"Must provide query string."}]}"#),
        (GraphQl, r#"{"errors":[{"message":"No","locations":[{"line":1}],"type":"X"}]}"#),
        (GraphQl, r#"[{"data":null,"errors":[{"message":"No","path":["a",0]}]}]"#),
        (Scim, r#"{"status":"404","schemas":["urn:ietf:params:scim:api:messages:2.0:Error"]}"#),
        (Soap, &soap_1_1),
        (Soap, &soap_1_2),
        (Aws, "<?xml version=\"1.0\"?>\n<Error><Code>NoSuchKey</Code></Error>"),
        (Aws, r#"<ErrorResponse xmlns="urn:a"><Error><Type>Sender</Type><Code>X</Code>"#),
        (Aws, "<Response><RequestID/><Errors><Error><Code>X</Code></Error></Errors></Response>"),
        (Aws, r#"{"__type":"com.amazonaws.dynamodb.v20120810#ResourceNotFoundException"}"#),
        (OciRegistry, r#"{"errors":[{"code":"MANIFEST_UNKNOWN","message":"No","detail":{}}]}"#),
        (Twirp, r#"{"code":"bad_route","msg":"No handler","meta":{}}"#),
        (GoogleStatus, r#"{"error":{"code":404,"message":"No","status":"NOT_FOUND"}}"#),
        (GoogleStatus, r#"[{"error":{"code":403,"message":"No","errors":[{"reason":"x"}]}}]"#),
        (GoogleStatus, r#"{"code":5,"message":"No","details":[]}"#),
        (Kubernetes, r#"{"kind":"Status","apiVersion":"v1","status":"Failure","code":404}"#),
        (OpenAi, r#"{"error":{"message":"No","type":"tokens","param":null,"code":null}}"#),
        (OpenAi, r#"{"error":{"code":400,"message":"No","type":"invalid_request_error"}}"#),
        (Anthropic, r#"{"type":"error","error":{"type":"overloaded_error","message":"No"}}"#),
        (Prometheus, r#"{"status":"error","errorType":"bad_data","error":"parse error"}"#),
        (WebDav, r#"<D:error xmlns:D="DAV:"><D:lock-token-submitted/></D:error>"#),
        (WebDav, r#"<multistatus xmlns="DAV:"/>"#),
    ];
    for (expected, body) in rows {
        assert_eq!(
            protocol("POST /v2/a", "400", body),
            Some(expected),
            "{body}"
        );
    }
}

#[test]
fn an_ordinary_body_is_no_protocols() {
    for body in [
        "",
        "null",
        "[]",
        r#"{"detail":"Not Found"}"#,
        r#"{"detail":[{"loc":["body","a"],"msg":"Field required","type":"missing"}]}"#,
        r#"{"error":"Not found"}"#,
        r#"{"error":"not_found","message":"No pet","status":404}"#,
        r#"{"error":"Not found","error_description":"No pet"}"#,
        r#"{"code":"not_found","message":"No pet"}"#,
        r#"{"code":404,"message":"No pet","details":[]}"#,
        r#"{"code":1,"msg":"No pet"}"#,
        r#"{"error":{"code":"not_found","message":"No pet","details":{}}}"#,
        r#"{"error":{"code":404,"message":"No pet","status":"Not Found"}}"#,
        r#"{"error":{"type":"NotFound","message":"No pet"}}"#,
        r#"{"error":{"message":"No","type":"system","code":"EPIPE","stack":"at /srv"}}"#,
        r#"{"errors":[{"message":"Required","path":["name"],"code":"invalid_type"}]}"#,
        r#"{"errors":[{"msg":"Invalid value","path":"name","location":"body"}]}"#,
        r#"{"errors":[{"message":"No"}],"stack":"at /srv"}"#,
        r#"{"errors":[{"code":"NO_PET","message":"No pet"}]}"#,
        r#"{"errors":{"name":["is blank"]}}"#,
        r#"{"status":"error","message":"No pet"}"#,
        r#"{"type":"error","error":"No pet"}"#,
        r#"{"type":"about:blank","title":"Not Found","status":404}"#,
        r#"{"timestamp":"2020-01-01","status":500,"error":"Internal Server Error","trace":"at"}"#,
        r#"{"message":"Bad input","input":{"jsonrpc":"2.0"}}"#,
        "Traceback (most recent call last):\n  File \"/srv/app.py\", line 1",
        "[error] no such file",
        "<!DOCTYPE html>\n<html><title>Error</title><pre>Cannot GET /</pre></html>",
        "<Error><Message>No</Message><StackTrace>at <Code>X</Code></StackTrace></Error>",
        "<error><code>404</code></error>",
        r#"<Envelope xmlns="urn:letters"/>"#,
    ] {
        for status in ["400", "500"] {
            assert_eq!(protocol("POST /v2/a", status, body), None, "{body}");
        }
    }
}

#[test]
fn some_bodies_count_only_in_their_place() {
    let connect = r#"{"code":"not_found","message":"No pet"}"#;
    let registry = r#"{"errors":[{"code":"UNAUTHORIZED","message":"No"}]}"#;
    let challenge = "401\nwww-authenticate: Bearer error=\"invalid_token\"";

    #[rustfmt::skip]
    let rows = [
        ("POST /a\nconnect-protocol-version: 1", "404", connect, Some(Connect)),
        ("GET /a?encoding=json&connect=v1", "404", connect, Some(Connect)),
        ("POST /api/pets.v1.PetService/GetPet", "404", connect, Some(Connect)),
        ("POST /v1.2/Pets", "404", connect, None),
        ("POST /a\nconnect-protocol-version: 1", "500", r#"{"code":"internal","stack":""}"#, None),
        ("GET /v2/", "401", registry, Some(OciRegistry)),
        ("GET /pets", "401", registry, None),
        ("POST /token", "500", r#"{"error":"server_error"}"#, Some(OAuth)),
        ("POST /token", "500", r#"{"error":"server_error","stack":"at /srv"}"#, None),
        ("GET /", challenge, "", Some(OAuth)),
        ("GET /", challenge, r#"{"detail":"Not authenticated"}"#, None),
    ];
    for (request, response, body, expected) in rows {
        assert_eq!(
            protocol(request, response, body),
            expected,
            "{request} {body}"
        );
    }
}

#[test]
fn a_protocols_head_is_known() {
    let browser = format!("GET /\n{BROWSER}");
    let mtom = r#"content-type: multipart/related; type="application/xop+xml"; boundary=a"#;

    #[rustfmt::skip]
    let rows = [
        ("POST /", "content-type: Application/SCIM+json; charset=utf-8", Some(Scim)),
        ("POST /", "content-type: application/graphql-response+json", Some(GraphQl)),
        ("POST /", "content-type: application/soap+xml", Some(Soap)),
        ("POST /", mtom, Some(Soap)),
        ("POST /", "content-type: multipart/related; boundary=a", None),
        ("POST /", "content-type: application/x-amz-json-1.1", Some(Aws)),
        ("POST /", "content-type: application/connect+proto", Some(Connect)),
        ("POST /", "content-type: application/grpc-web-text", Some(Grpc)),
        ("POST /", "content-type: application/vnd.git-lfs+json", Some(GitLfs)),
        ("POST /", "content-type: text/event-stream", Some(EventStream)),
        ("POST /", "content-type: application/problem+json", None),
        ("HEAD /b/k", "x-amz-request-id: 1", Some(Aws)),
        ("HEAD /b/k", "x-amzn-requestid: 1", Some(Aws)),
        ("GET /pets", "x-amzn-requestid: 1", None),
        ("GET /", "x-amzn-errortype: ResourceNotFoundException", Some(Aws)),
        ("HEAD /v2/a", "docker-distribution-api-version: registry/2.0", Some(OciRegistry)),
        ("GET /r.git/info/refs?service=git-upload-pack", PLAIN, Some(Git)),
        ("POST /r.git/git-receive-pack", "server: git", Some(Git)),
        ("GET /r.git/info/refs?service=git-upload-pack", HTML, None),
        ("GET /pets?service=git-upload-pack", PLAIN, None),
        (&browser, HTML, Some(Browser)),
        ("GET /\nsec-fetch-mode: navigate", HTML, Some(Browser)),
        (&browser, PLAIN, None),
        (&browser, "content-type: application/json", None),
        ("GET /\naccept: */*\nsec-fetch-mode: cors", HTML, None),
        ("GET /\naccept: application/json, text/html", HTML, None),
        ("GET /\naccept: text/html;q=0", HTML, None),
    ];
    for (request, header, expected) in rows {
        let found = with_error(request, &format!("404\n{header}"), |error| {
            error.judge_head()
        });
        assert_eq!(found, expected, "{request} {header}");
    }
}

#[test]
fn the_start_of_a_compressed_body_is_enough() {
    let start = br#"{"jsonrpc":"2.0","error":{"message":"to be contin"#;

    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    let mut zlib = flate2::write::ZlibEncoder::new(Vec::new(), flate2::Compression::fast());
    let mut brotli = brotli::CompressorWriter::new(Vec::new(), 4096, 1, 16);
    let mut zstd = zstd::Encoder::new(Vec::new(), 1).unwrap();
    for encoder in [
        &mut gzip as &mut dyn Write,
        &mut zlib,
        &mut brotli,
        &mut zstd,
    ] {
        encoder.write_all(start).unwrap();
        encoder.flush().unwrap();
    }

    for (coding, sent, expected) in [
        ("gzip", gzip.get_ref(), Verdict::Fixed(JsonRpc)),
        ("deflate", zlib.get_ref(), Verdict::Fixed(JsonRpc)),
        ("br", brotli.get_ref(), Verdict::Fixed(JsonRpc)),
        ("zstd", zstd.get_ref(), Verdict::Fixed(JsonRpc)),
        ("compress", &start.to_vec(), Verdict::Ordinary),
    ] {
        let response = format!("500\ncontent-encoding: {coding}");
        let verdict = with_error("POST /", &response, |error| {
            error.judge_body(sent, Extent::Growing)
        });
        assert_eq!(verdict, expected, "{coding}");
    }
}

proptest! {
    #![proptest_config(crate::seeded(500))]

    #[test]
    fn any_final_body_is_decided(
        body in r#"([<{\[]|["':,/=>}\]é&!?-]|Error|Code|xmlns|error|1){0,30}"#,
    ) {
        let verdict = with_error("GET /", "500", |error| {
            error.judge_body(body.as_bytes(), Extent::Final)
        });
        prop_assert_ne!(verdict, Verdict::Undecided);
    }
}
