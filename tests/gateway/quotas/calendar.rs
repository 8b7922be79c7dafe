//! Periods, plans and headers, on a wall clock that the test sets.

use serde_json::json;

use super::*;

#[test]
fn a_quota_follows_the_calendar_the_plan_and_no_step_back() {
    let (redis, backend) = (Redis::start(), Backend::start());

    for counted_in in ["", "store = 's'"] {
        let site = Site::new();
        let config = |size| {
            format!(
                r#"
                {STATE}
                {JWT_AUTH}
                {}

                [limit.plan]
                by = "principal"
                quota = "{size}/month"
                time_zone = "Europe/Paris"
                tier = "claim:plan"
                tiers = {{ pro = {{ quota = "5/month" }}, trial = {{ quota = "1/day" }} }}
                {counted_in}

                {GUARDED}
                limits = "plan"
                limit_headers = {{ style = "both", reset = "unix" }}
                "#,
                store_at(&redis)
            )
        };
        let on = |plan| bearer(json!({ "sub": "ann", "plan": plan, "exp": 4_000_000_000u64 }));
        let [free, pro, trial] = ["free", "pro", "trial"].map(on);

        site.configure(&backend.url, &config(2));
        site.set_clock("2028-02-28 12:00:00");
        let mut gateway = site.launch_on_set_clock();
        assert_eq!(served(&gateway, 2, "/", &trial), 1);

        // A minute before a leap February ends in Paris.
        site.set_clock("2028-02-29 22:59:00");
        assert_eq!(served(&gateway, 3, "/", &free), 1, "{counted_in}");
        let refused = gateway.get("/", &[&free]);
        let headers = [
            ("retry-after", "60"),
            ("ratelimit-policy", r#""plan";q=2;w=2505600"#),
            ("ratelimit", r#""plan";r=0;t=60"#),
            ("x-ratelimit-limit", "2"),
            ("x-ratelimit-remaining", "0"),
            ("x-ratelimit-reset", "1835478000"),
        ];
        for (name, value) in headers {
            assert_eq!(refused.header(name).unwrap(), value, "{name} {counted_in}");
        }
        let details = json!({
            "quota": 2,
            "period": "month",
            "remaining": 0,
            "resets_at": "2028-02-29T23:00:00Z",
            "retry_after_seconds": 60,
        });
        assert_eq!(refused.json()["error"]["details"], details);
        assert_eq!(gateway.reason(&refused), "quota_exceeded");

        site.configure(&backend.url, &config(3));
        assert!(gateway.reload());
        assert_eq!(served(&gateway, 3, "/", &free), 1);
        assert_eq!(served(&gateway, 4, "/", &pro), 2);

        // March loses an hour to summer time.
        site.set_clock("2028-02-29 23:00:00");
        let policy = gateway.get("/", &[&free]).header("ratelimit-policy");
        assert_eq!(policy.unwrap(), r#""plan";q=3;w=2674800"#);
        assert_eq!(served(&gateway, 3, "/", &free), 2);

        for time in [
            "2028-02-29 22:00:00",
            "2027-06-01 00:00:00",
            "2028-03-02 00:00:00",
        ] {
            site.set_clock(time);
            assert_eq!(served(&gateway, 1, "/", &free), 0, "{time} {counted_in}");
        }
        gateway.await_metric("quota_spent_total", &["plan"], 8.0);

        site.set_clock("2028-01-15 00:00:00");
        stop(&mut gateway);
        assert_eq!(served(&site.launch_on_set_clock(), 1, "/", &free), 0);
    }
}

#[test]
fn a_zone_that_the_system_lacks_comes_from_the_binary() {
    let site = Site::new();
    std::fs::create_dir(site.path("zones")).unwrap();
    // A zone file of version 1 (RFC 8536 §3), with one kind of time and no transitions.
    let counts = [0_u32, 0, 0, 0, 1, 4].map(u32::to_be_bytes).concat();
    let utc = [&b"TZif"[..], &[0; 16], &counts, &[0; 6], b"UTC\0"].concat();
    std::fs::write(site.path("zones/UTC"), utc).unwrap();

    for (zone, loads) in [("Europe/Paris", true), ("Europe/Nowhere", false)] {
        let limit = format!("[limit.plan]\nby = 'ip'\nquota = '1/day'\ntime_zone = '{zone}'");
        site.configure(
            NOWHERE,
            &format!("{STATE}\n{limit}\n{OPEN}\nlimits = 'plan'"),
        );

        let mut check = site.command(&["check"]);
        let output = check.env("TZDIR", site.path("zones")).output().unwrap();
        assert_eq!(output.status.success(), loads, "{output:?}");
    }
}
