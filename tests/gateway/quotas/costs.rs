//! A `cost` for each limit.

use super::*;

/// Keys of its route may follow.
const LIMITS: &str = r#"
    [limit.requests]
    by = "ip"
    rate = "10/day"

    [limit.credits]
    by = "ip"
    rate = "100/day"

    [limit.tokens]
    by = "ip"
    rate = "1000/day"
    charge = "response-header:X-Cost"

    [limit.slots]
    by = "ip"
    concurrent = 5

    [[route]]
    match = "/"
    auth = "none"
"#;

#[test]
fn each_limit_spends_its_own_cost() {
    let (gateway, _backend) = Gateway::start(&format!(
        r#"
        [defaults]
        cost = {{ credits = 40, tokens = 300 }}
        {LIMITS}
        limits = ["requests", "credits", "tokens"]

        [[route]]
        match = "/plain"
        auth = "none"
        limits = "requests"
        "#
    ));

    let reply = gateway.get("/", &[]);
    let remaining = ["requests", "credits", "tokens"].map(|name| left(&reply, name));
    assert_eq!(remaining, [9, 60, 700]);
    gateway.logged(|line| line["charged"] == 300);

    assert_eq!(served(&gateway, 3, "/", "Accept: */*"), 1);
    assert_eq!(left(&gateway.get("/plain", &[]), "requests"), 7);

    for (command, told) in [
        (&["check"][..], "(cost 40)"),
        (&["explain", "GET", "/"], "60 left"),
        (&["explain", "GET", "/"], "charged 300 if"),
    ] {
        let (_, output) = gateway.site.cli(command);
        assert!(output.contains(told), "{output}");
    }
}

#[test]
fn usage_counts_the_highest_cost_among_the_routes_limits() {
    let (gateway, _backend) = Gateway::start(&format!(
        r#"
        {STATE}
        [usage]

        [defaults]
        cost = {{ requests = 2, credits = 40, tokens = 300 }}
        {LIMITS}
        limits = ["requests", "credits"]
        "#
    ));

    assert_eq!(gateway.get("/", &[]).status, 200);
    let line = gateway.logged(|line| line["charged"].is_u64());
    assert_eq!(line["charged"], 40);
}

#[test]
fn a_cost_is_checked_and_compared_limit_by_limit() {
    let site = Site::new();
    let configure = |cost: &str| {
        let limits = "limits = ['requests', 'tokens', 'slots']";
        site.configure(NOWHERE, &format!("{LIMITS}{limits}\ncost = {cost}"));
    };

    for (cost, error) in [
        ("8000", "cost = { NAME = 8000 }"),
        ("{ requests = 11 }", "more than `requests` ever allows"),
        ("{ token = 2 }", "did you mean `tokens`"),
        ("{ credits = 2 }", "not among this route's `limits`"),
        ("{ slots = 2 }", "whatever they cost"),
        ("{ tokens = 0 }", "a whole number from 1"),
        ("0", "a whole number from 1"),
    ] {
        configure(cost);
        let (status, output) = site.cli(&["check"]);
        assert!(status == 1 && output.contains(error), "{cost}: {output}");
    }

    configure("5");
    site.write("old.toml", site.read("gateway.toml"));
    for (cost, expected) in [
        ("{ requests = 5, tokens = 8000 }", 0),
        ("{ tokens = 8000 }", 1),
    ] {
        configure(cost);
        let (status, output) = site.cli(&["diff", "old.toml", "gateway.toml"]);
        assert!(
            status == expected && output.contains("`cost`"),
            "{cost}: {output}"
        );
    }
}
