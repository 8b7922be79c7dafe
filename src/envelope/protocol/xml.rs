//! The errors that are known by their XML.

use quick_xml::NsReader;
use quick_xml::events::Event;
use quick_xml::name::{Namespace, ResolveResult};

use super::{Protocol, Verdict};

const SOAP_1_1: &str = "http://schemas.xmlsoap.org/soap/envelope/";
const SOAP_1_2: &str = "http://www.w3.org/2003/05/soap-envelope";

/// AWS's `Code` is among the first few elements.
const MAX_ELEMENTS: usize = 16;

pub fn judge(text: &[u8]) -> Verdict {
    // The names that matter are ASCII, whatever 8-bit encoding the rest is in.
    let text = String::from_utf8_lossy(text);
    let mut reader = NsReader::from_str(&text);
    let mut open: Vec<String> = Vec::new();
    let mut elements = 0;

    while elements < MAX_ELEMENTS {
        let (namespace, element, has_content) = match reader.read_resolved_event() {
            Ok((namespace, Event::Start(element))) => (namespace, element, true),
            Ok((namespace, Event::Empty(element))) => (namespace, element, false),
            Ok((_, Event::End(_))) => {
                open.pop();
                continue;
            }
            // To the parser, a tag that is cut off is an error.
            Ok((_, Event::Eof)) | Err(_) => return Verdict::Undecided,
            Ok(_) => continue,
        };
        let namespace = match namespace {
            ResolveResult::Bound(Namespace(uri)) => uri,
            _ => "",
        };

        open.push(element.local_name().into_inner().into());
        match judge_element(namespace, &open.join("/")) {
            Verdict::Undecided => elements += 1,
            verdict => return verdict,
        }
        if !has_content {
            open.pop();
        }
    }
    Verdict::Ordinary
}

/// `path` is the local names from the root down to the element.
fn judge_element(namespace: &str, path: &str) -> Verdict {
    match (namespace, path) {
        // SOAP 1.1 §4.4, and SOAP 1.2 Part 1 §5.4.
        (SOAP_1_1 | SOAP_1_2, "Envelope") => Verdict::Fixed(Protocol::Soap),
        // RFC 4918 §16 and §13.
        ("DAV:", "error" | "multistatus") => Verdict::Fixed(Protocol::WebDav),
        // The S3 API, "Error Responses", and Smithy's restXml, awsQuery and ec2Query protocols.
        (_, "Error/Code" | "ErrorResponse/Error/Code" | "Response/Errors/Error/Code") => {
            Verdict::Fixed(Protocol::Aws)
        }
        (_, "Error" | "ErrorResponse" | "Response") => Verdict::Undecided,
        _ if path.contains('/') => Verdict::Undecided,
        _ => Verdict::Ordinary,
    }
}
