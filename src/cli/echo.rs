//! The demo's backend: it answers with the request that it received.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;

use bytes::Bytes;
use http_body_util::Full;
use hyper_util::rt::TokioIo;
use serde_json::{Map, json};

/// Serves on a free loopback port until the process ends.
pub fn start() -> io::Result<SocketAddr> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0"))?;
    let address = listener.local_addr()?;

    let serve = async move {
        loop {
            let (socket, _) = crate::server::accept(&listener).await;
            let service =
                hyper::service::service_fn(|request| async { Ok::<_, Infallible>(echo(request)) });
            tokio::spawn(
                hyper::server::conn::http1::Builder::new()
                    .serve_connection(TokioIo::new(socket), service),
            );
        }
    };

    std::thread::Builder::new()
        .name("echo".into())
        .spawn(move || runtime.block_on(serve))?;
    Ok(address)
}

fn echo(request: http::Request<hyper::body::Incoming>) -> http::Response<Full<Bytes>> {
    let headers: Map<_, _> = request
        .headers()
        .iter()
        .map(|(name, value)| {
            (
                name.to_string(),
                String::from_utf8_lossy(value.as_bytes()).into(),
            )
        })
        .collect();
    let body = json!({
        "method": request.method().as_str(),
        "target": request.uri().to_string(),
        "headers": headers,
    });

    let mut response = http::Response::new(format!("{body:#}\n").into());
    response.headers_mut().insert(
        "content-type",
        http::HeaderValue::from_static("application/json"),
    );
    response
}
