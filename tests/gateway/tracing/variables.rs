//! The `OTEL_*` variables, and what the commands say of tracing.

use super::*;

#[test]
fn variables_alone_turn_tracing_on_and_shape_it() {
    let (receiver, backend) = (receiver(), Backend::start());
    let endpoint = format!("{}/own/path", receiver.url);
    let variables = [
        ("OTEL_EXPORTER_OTLP_ENDPOINT", NOWHERE),
        ("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", &endpoint),
        ("OTEL_EXPORTER_OTLP_HEADERS", "x-key=a%20b, x-team=c"),
        ("OTEL_EXPORTER_OTLP_COMPRESSION", "GZIP"),
        ("OTEL_EXPORTER_OTLP_PROTOCOL", "http/json"),
        ("OTEL_SERVICE_NAME", "edge"),
        ("OTEL_RESOURCE_ATTRIBUTES", "service.name=lost,zone=a%2Cb"),
        ("OTEL_TRACES_SAMPLER", "traceidratio"),
        ("OTEL_TRACES_SAMPLER_ARG", "0.25"),
    ];
    let mut gateway = start_with(&Site::new(), &backend.url, OPEN, &variables);

    // The ids are spread evenly, and each says not to sample.
    for high in 0..16 {
        let header = traceparent("00").replace("a3ce", &format!("a3{high:x}e"));
        gateway.get("/", &[&header]);
    }
    stop(&mut gateway);

    let spans = spans(&receiver);
    assert_eq!(spans.len(), 2 * 4);
    assert_fields(&spans[0], json!({ "service.name": "edge", "zone": "a,b" }));
    assert_eq!(receiver.last().uri(), "/own/path");
    assert_eq!(
        ["x-key", "content-encoding", "content-type"].map(|name| receiver.header(name).unwrap()),
        ["a b", "gzip", "application/x-protobuf"]
    );

    let line = gateway.logged(|line| line["message"] == "variable not heeded");
    assert!(line["detail"].to_string().contains("OTLP_PROTOCOL"));
    assert_eq!(times_logged(&gateway, "variable not heeded"), 1);
}

#[test]
fn zeros_repeats_and_wrong_values_are_read_as_specified() {
    let receiver = receiver();
    let variables = [
        ("OTEL_EXPORTER_OTLP_ENDPOINT", &*receiver.url),
        ("OTEL_EXPORTER_OTLP_TIMEOUT", "0"),
        ("OTEL_BSP_EXPORT_TIMEOUT", "0"),
        ("OTEL_BSP_SCHEDULE_DELAY", "0"),
        ("OTEL_PROPAGATORS", "TraceContext,baggage,tracecontext"),
        ("OTEL_EXPORTER_OTLP_TRACES_COMPRESSION", "zstd"),
        ("OTEL_EXPORTER_OTLP_COMPRESSION", "gzip"),
    ];
    let gateway = start_with(&Site::new(), NOWHERE, "", &variables);

    gateway.get("/", &[]);
    gateway.await_metric("spans_exported_total", &[], 1.0);
    assert_eq!(receiver.header("content-encoding").unwrap(), "gzip");

    let line = gateway.logged(|line| line["message"] == "variable not heeded");
    assert!(line["detail"].to_string().contains("TRACES_COMPRESSION"));
    assert_eq!(times_logged(&gateway, "variable not heeded"), 1);
}

#[test]
fn a_variable_switches_tracing_off_and_headers_then_pass_as_they_came() {
    let (receiver, backend) = (receiver(), Backend::start());
    let config = format!("[tracing]\nendpoint = \"{}\"\n{OPEN}", receiver.url);

    for switch in [
        ("OTEL_SDK_DISABLED", "True"),
        ("OTEL_TRACES_EXPORTER", "none"),
    ] {
        let mut gateway = start_with(&Site::new(), &backend.url, &config, &[switch]);
        gateway.get("/", &["traceparent: nonsense", "tracestate: a=1"]);
        stop(&mut gateway);

        let told = ["traceparent", "tracestate"].map(|name| backend.header(name).unwrap());
        assert_eq!(told, ["nonsense", "a=1"]);
    }
    assert!(receiver.seen().is_empty());
}

#[test]
fn the_commands_know_tracing_and_show_no_secret() {
    let site = Site::new();
    let configure = |keys: &str| site.configure(NOWHERE, &format!("[tracing]\n{keys}\n{OPEN}"));
    configure("endpoint = 'http://ann:hunter2@127.0.0.1:1/hunter2'\nsample = 0.01");
    let described = "go to http://127.0.0.1:1, as the caller decides, or else 1% of requests";

    let variables = [
        ("OTEL_TRACES_SAMPLER", "always_on"),
        ("OTEL_EXPORTER_OTLP_HEADERS", "hunter2"),
        ("OTEL_PROPAGATORS", "b3"),
        ("OTEL_SPAN_LINK_COUNT_LIMIT", "1"),
    ];
    let checked = succeed(site.command(&["check"]).envs(variables));
    for (name, _) in variables {
        assert!(
            checked.contains(&format!("{name} is not heeded")),
            "{checked}"
        );
    }

    let (_, explained) = site.cli(&["explain", "GET", "/", "-H", &traceparent("01")]);
    assert!(
        explained.contains("continues the caller's trace"),
        "{explained}"
    );
    for output in [checked, explained] {
        assert!(
            output.contains(described) && !output.contains("hunter2"),
            "{output}"
        );
    }

    for (keys, cause) in [
        ("sample = 50", "for 1%, write 0.01"),
        ("sample = nan", "from 0 to 1"),
        ("endpoint = '127.0.0.1:1'", "must start with http://"),
        ("headers.Content-Type = 'a'", "the gateway sets"),
        ("ca = 'missing.pem'", "missing.pem"),
    ] {
        configure(keys);
        let (status, output) = site.cli(&["check"]);
        assert!(status == 1 && output.contains(cause), "{output}");
    }
}
