use std::convert::Infallible;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::{BodyExt, Full};
use hyper_util::rt::TokioIo;

/// An HTTP/1 backend that remembers every complete request.
pub struct Backend {
    pub url: String,
    seen: Arc<Mutex<Vec<Request<Bytes>>>>,
    _stop: tokio::sync::oneshot::Sender<()>,
}

impl Backend {
    /// Answers 200 "ok".
    pub fn start() -> Self {
        Self::answering(|_| Response::new("ok".into()))
    }

    pub fn answering(
        answer: impl Fn(&Request<Bytes>) -> Response<Vec<u8>> + Send + Sync + 'static,
    ) -> Self {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let (seen, answer) = (Arc::new(Mutex::new(Vec::new())), Arc::new(answer));
        let record = seen.clone();
        let service = hyper::service::service_fn(move |request: Request<hyper::body::Incoming>| {
            let (record, answer) = (record.clone(), answer.clone());
            async move {
                let (head, body) = request.into_parts();
                let Ok(body) = body.collect().await else {
                    return Ok::<_, Infallible>(Response::default());
                };
                let request = Request::from_parts(head, body.to_bytes());
                let response = answer(&request).map(Full::<Bytes>::from);
                record.lock().unwrap().push(request);
                Ok(response)
            }
        });
        let (stop, stopped) = tokio::sync::oneshot::channel();
        std::thread::spawn(move || {
            tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()
                .unwrap()
                .block_on(async {
                    let listener = tokio::net::TcpListener::from_std(listener).unwrap();
                    tokio::spawn(async move {
                        while let Ok((socket, _)) = listener.accept().await {
                            tokio::spawn(
                                hyper::server::conn::http1::Builder::new()
                                    .serve_connection(TokioIo::new(socket), service.clone()),
                            );
                        }
                    });
                    let _ = stopped.await;
                });
        });
        Self {
            url,
            seen,
            _stop: stop,
        }
    }

    pub fn seen(&self) -> Vec<Request<Bytes>> {
        self.seen.lock().unwrap().clone()
    }

    pub fn last(&self) -> Request<Bytes> {
        self.seen
            .lock()
            .unwrap()
            .last()
            .expect("a request reached the backend")
            .clone()
    }

    /// A header of the last request, with repeated lines joined by " | ".
    pub fn header(&self, name: &str) -> Option<String> {
        super::client::joined(self.last().headers(), name)
    }
}

pub fn respond(status: u16, headers: &[(&str, &str)], body: impl ToString) -> Response<Vec<u8>> {
    let head = headers
        .iter()
        .fold(Response::builder().status(status), |head, (name, value)| {
            head.header(*name, *value)
        });
    head.body(body.to_string().into()).unwrap()
}
