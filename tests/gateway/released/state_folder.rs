//! `state.db` and `single-use.mark`, as the released binary left them.

use super::counts::*;
use super::facts::Facts;
use super::{V0_2_0, copy_files};
use crate::harness::Site;

#[test]
fn limits_and_quotas_go_on_from_the_released_counts() {
    let mut facts = Facts::default();
    for time in [JUST_AFTER, NEXT_DAY, NEXT_WEEK] {
        note_verdicts(time, &released_site(), &["rate", "quota"], &mut facts);
    }

    facts.assert_include_recording(V0_2_0, "state-limits.txt");
}

#[test]
fn usage_is_added_to_the_released_rows() {
    let (site, mut facts) = (released_site(), Facts::default());
    send_at(JUST_AFTER, &site, &["quota"]);
    note_usage(&site, &mut facts);

    facts.assert_include_recording(V0_2_0, "state-usage.txt");
}

/// A file that is taken for damaged refuses used tokens too, so the unused ones matter as much.
#[test]
fn the_released_records_refuse_their_tokens_and_no_others() {
    let mut facts = Facts::default();
    let kinds = ["lost", "used", "unused"];
    note_verdicts(JUST_AFTER, &released_site(), &kinds, &mut facts);

    let stepped_back = "2026-03-10 09:00:30";
    note_verdicts(stepped_back, &released_site(), &["pruned"], &mut facts);

    facts.assert_include_recording(V0_2_0, "state-records.txt");
}

#[test]
fn the_released_mark_tells_which_tokens_a_lost_file_may_have_held() {
    let (site, mut facts) = (released_site(), Facts::default());
    lose_the_state_file(&site);
    note_verdicts(JUST_AFTER, &site, &["unused-jwt"], &mut facts);

    facts.assert_include_recording(V0_2_0, "state-mark.txt");
}

#[test]
fn the_released_graces_keep_older_tokens_from_a_longer_leeway() {
    let (site, mut facts) = (released_site(), Facts::default());
    edit_config(&site, r#"leeway = "5s""#, r#"leeway = "1h""#);
    note_verdicts("2026-03-11 12:40:00", &site, &["unused-jwt"], &mut facts);

    facts.assert_include_recording(V0_2_0, "state-graces.txt");
}

fn released_site() -> Site {
    let state = V0_2_0.recorded("state", |path| {
        let site = V0_2_0.site_from("counts");
        send_at("2026-02-27 09:00:00", &site, &["lost"]);
        lose_the_state_file(&site);
        send_the_traffic_of_march(&site);
        copy_files(&site.path("state"), path);
    });

    let site = V0_2_0.site_from("counts");
    copy_files(&state, &site.path("state"));
    site
}

fn lose_the_state_file(site: &Site) {
    std::fs::remove_file(site.path("state/state.db")).unwrap();
}
