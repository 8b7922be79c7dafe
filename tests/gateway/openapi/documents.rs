//! Reading documents, however they were saved, and following their changes.

use super::*;

#[test]
fn every_published_example_loads_and_reads_alike_in_both_formats() {
    let examples = repo("tests/clients/node_modules/@readme/oas-examples");
    let (site, mut count) = (Site::new(), 0);

    for format in ["json", "yaml"] {
        let mut config = String::new();
        for version in ["3.0", "3.1"] {
            for entry in std::fs::read_dir(examples.join(version).join(format)).unwrap() {
                let path = entry.unwrap().path();
                if path.is_file() {
                    let name = path.file_stem().unwrap().display();
                    config += &CHECKED.replace("api.yaml", path.to_str().unwrap());
                    config += &format!("host = \"{name}.v{version}.test\"\n");
                    count += 1;
                }
            }
        }
        site.configure(NOWHERE, &config);
        site.write(&format!("{format}.toml"), site.read("gateway.toml"));
    }

    let (_, output) = site.cli(&["diff", "json.toml", "yaml.toml"]);
    assert!(
        count > 100 && output.contains("response-empty-examples"),
        "{output}"
    );
    // One example gives two of its operations other methods in YAML.
    let mut changes = output
        .lines()
        .filter(|line| line.contains("validate.openapi"));
    assert!(
        changes.all(|line| line.contains("form-data/deepObject") && !line.contains("changes")),
        "{output}"
    );
}

#[test]
fn a_document_is_read_in_any_encoding() {
    let site = Site::new();
    site.configure(NOWHERE, CHECKED);

    let windows = format!("\u{feff}{}", PETS.replace('\n', "\r\n"));
    let utf16 = Vec::from_iter(windows.encode_utf16().flat_map(u16::to_le_bytes));
    for bytes in [windows.into_bytes(), utf16] {
        site.write("api.yaml", bytes);
        let (_, output) = site.cli(&["explain", "POST", "/v1/pets"]);
        assert!(
            output.contains("the operation is POST /pets (addPet)"),
            "{output}"
        );
        assert!(output.contains("these fields fail: body"), "{output}");
    }
}

#[test]
fn an_error_names_its_place() {
    let site = Site::new();
    site.configure(NOWHERE, CHECKED);

    let with_schema = |schema: &str| {
        let parameter = format!("      - name: a\n        in: query\n        schema: {schema}");
        format!("openapi: 3.1.0\npaths:\n  /a:\n    get:\n      parameters:\n{parameter}")
    };
    let mut bomb = "openapi: 3.1.0\na0: &a0 [x, x, x, x, x, x, x, x]\n".to_owned();
    for level in 1..12 {
        bomb += &format!(
            "a{level}: &a{level} [{}]\n",
            format!("*a{},", level - 1).repeat(8)
        );
    }

    for (document, expected) in [
        ("swagger: '2.0'".into(), "this is a Swagger 2 document"),
        (
            "openapi: 4.0.0".into(),
            "OpenAPI \"4.0.0\" is not supported",
        ),
        (String::new(), "it has no `openapi` key"),
        ("{\n\"openapi\": [}".into(), "api.yaml:2: this is not valid"),
        (bomb, "its aliases expand to more than"),
        (
            with_schema("{ type: strng }"),
            "api.yaml:8, at #/paths/~1a/get/parameters/0/schema/type: \"strng\" is not a type",
        ),
        (
            with_schema("{ not: [{ enum: [admin] }] }"),
            "schema/not: expected a schema",
        ),
        (
            with_schema("{ maximum: many }"),
            "schema/maximum: expected a number",
        ),
        (
            with_schema("{ pattern: '(' }"),
            "schema/pattern: \"(\" is not a usable regular expression",
        ),
        (
            with_schema("{ $ref: '#/gone' }"),
            "the reference \"#/gone\" leads nowhere",
        ),
        (
            with_schema("{ $ref: gone.yaml }"),
            "gone.yaml: No such file",
        ),
        (
            with_schema("{ $ref: 'http://127.0.0.1:1/a' }"),
            "no reference is fetched from the network",
        ),
    ] {
        site.write("api.yaml", document);
        let (status, output) = site.cli(&["check"]);
        assert!(
            status != 0 && output.contains(expected),
            "{expected}: {output}"
        );
    }
}

#[test]
fn a_null_or_mistyped_keyword_is_read_as_it_was_meant() {
    // Each schema, a value that it takes, and one that it refuses.
    let cases = [
        ("minimum: 1, maximum: null, type: null", "99", "0"),
        ("type: string, enum: null, const: null", r#""a""#, "null"),
        ("const: null, default: null", "null", "1"),
        ("oneOf: [{ type: string }, { type: null }]", r#""a""#, "1"),
        ("anyOf: [{ type: string }, { type: null }]", "null", "1"),
        ("anyOf: [{ type: null, minimum: 1 }]", "1", "0"),
        ("exclusiveMaximum: '5'", "4", "5"),
        ("type: object, additionalProperties: []", r#"{"a":1}"#, "1"),
    ];
    let mut document = "openapi: 3.1.0\npaths:\n".to_owned();
    for (index, (schema, ..)) in cases.iter().enumerate() {
        let content = format!("{{ application/json: {{ schema: {{ {schema} }} }} }}");
        document +=
            &format!("  /{index}: {{ post: {{ requestBody: {{ content: {content} }} }} }}\n");
    }
    let (gateway, _backend) = serving(&document, CHECKED);

    for (index, (schema, good, bad)) in cases.into_iter().enumerate() {
        let status = |body| {
            gateway
                .send(&format!("POST /{index}"), &[JSON], body)
                .status
        };
        assert_eq!([good, bad].map(status), [200, 422], "{schema}");
    }
}

#[test]
fn a_file_that_a_reference_names_is_watched() {
    let (site, backend) = (Site::new(), Backend::start());
    std::fs::create_dir(site.path("parts")).unwrap();
    site.write(
        "api.yaml",
        "openapi: 3.1.0\npaths:\n  /a: { $ref: parts/a.yaml }\n  /b: { get: {} }",
    );
    site.write(
        "parts/a.yaml",
        "get: { parameters: [{ name: n, in: query, schema: { $ref: '../n.json#/n', minimum: 2 } }] }",
    );
    site.write("n.json", r#"{ "n": { "type": "integer", "maximum": 5 } }"#);
    let gateway = site.start(&backend.url, CHECKED);
    let statuses = || ["/a?n=1", "/a?n=7", "/b"].map(|target| gateway.get(target, &[]).status);
    assert_eq!(statuses(), [422, 422, 200]);

    // A load that finds nothing changed must still watch every file.
    assert!(gateway.reload());
    site.write("n.json", r#"{ "n": { "type": "integer", "maximum": 9 } }"#);
    eventually("the new bound", || {
        (statuses() == [422, 200, 200]).then_some(())
    });

    site.write("n.json", "{");
    gateway.reload();
    assert_eq!(statuses(), [422, 200, 200]);
}
