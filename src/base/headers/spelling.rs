//! How a header's name is spelt over HTTP/1 when nobody has spelt it for us.
//!
//! Names are read in any case (RFC 9110 §5.1), but some programs know only the usual one.

/// For a name that came without case, as over HTTP/2. An unknown one stays in lower case, since
/// some clients hand such names to their callers as data.
pub(super) fn usual(name: &str) -> &[u8] {
    known(name).unwrap_or(name).as_bytes()
}

/// Gives one of the gateway's own names, written in lower case, a capital for each word.
pub fn capitalise(name: &mut [u8]) {
    let mut starts_word = true;
    for byte in name {
        if starts_word {
            byte.make_ascii_uppercase();
        }
        starts_word = *byte == b'-';
    }
}

pub fn known(name: &str) -> Option<&'static str> {
    let spelling = match name {
        "accept" => "Accept",
        "accept-encoding" => "Accept-Encoding",
        "accept-language" => "Accept-Language",
        "accept-ranges" => "Accept-Ranges",
        "access-control-allow-headers" => "Access-Control-Allow-Headers",
        "access-control-allow-methods" => "Access-Control-Allow-Methods",
        "access-control-max-age" => "Access-Control-Max-Age",
        "allow" => "Allow",
        "authorization" => "Authorization",
        "cache-control" => "Cache-Control",
        "content-disposition" => "Content-Disposition",
        "content-encoding" => "Content-Encoding",
        "content-length" => "Content-Length",
        "content-md5" => "Content-MD5",
        "content-range" => "Content-Range",
        "content-type" => "Content-Type",
        "date" => "Date",
        "etag" => "ETag",
        "expires" => "Expires",
        "host" => "Host",
        "if-match" => "If-Match",
        "if-modified-since" => "If-Modified-Since",
        "if-none-match" => "If-None-Match",
        "if-range" => "If-Range",
        "if-unmodified-since" => "If-Unmodified-Since",
        "last-modified" => "Last-Modified",
        "link" => "Link",
        "location" => "Location",
        "origin" => "Origin",
        "range" => "Range",
        "ratelimit" => "RateLimit",
        "ratelimit-policy" => "RateLimit-Policy",
        "referer" => "Referer",
        "retry-after" => "Retry-After",
        "sec-websocket-protocol" => "Sec-WebSocket-Protocol",
        "server" => "Server",
        "set-cookie" => "Set-Cookie",
        "soapaction" => "SOAPAction",
        "te" => "TE",
        "user-agent" => "User-Agent",
        "vary" => "Vary",
        "www-authenticate" => "WWW-Authenticate",
        "x-ratelimit-limit" => "X-RateLimit-Limit",
        "x-ratelimit-remaining" => "X-RateLimit-Remaining",
        "x-ratelimit-reset" => "X-RateLimit-Reset",
        _ => return None,
    };
    debug_assert!(spelling.eq_ignore_ascii_case(name));
    Some(spelling)
}
