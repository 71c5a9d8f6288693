//! The metrics that say whether people get service.

use super::*;

#[test]
fn calls_are_counted_as_they_start_are_refused_and_end() {
    let lab = county("");
    let [mut alice, mut bob, mut dave] = ["alice", "bob", "dave"].map(Peer::registered);
    // Over UDP a refusal is judged anew if its request is repeated, which these peers never do.
    assert_eq!(dave.refusal("tac").status(), Some(403));
    assert_eq!(dave.refusal("nowhere").status(), Some(404));
    alice.gathers("fire", &mut [&mut bob]);
    lab.api().ok(&format!("DELETE calls/{}", lab.call("fire").unwrap()["id"]), "");
    [&mut alice, &mut bob].into_iter().for_each(|peer| _ = peer.is_released());
    dave.calls_privately(&mut bob, "");
    lab.api().ok("DELETE registrations/sip:bob@example.org", "");
    assert_eq!(alice.refusal("fire").status(), Some(480));

    for (sample, count) in [
        ("calls_refused_total{cause=\"not_member\"}", 1),
        ("calls_refused_total{cause=\"no_such_group\"}", 1),
        ("calls_refused_total{cause=\"too_few\"}", 1),
        ("calls_refused_total", 3),
        ("calls_started_total{priority=\"normal\"}", 3),
        ("calls_started_total{priority=\"emergency\"}", 0),
        ("calls_ended_total{cause=\"dismissed\"}", 1),
        ("calls_ended_total", 3),
        ("call_setup_seconds_count{kind=\"group\"}", 1),
        ("call_setup_seconds_count{kind=\"private\"}", 1),
        ("registrations_failed_total", 0),
    ] {
        assert_eq!(lab.metric(sample), count, "{sample}");
    }
    let metrics = lab.http("/metrics", "");
    let waited = metrics.after("call_setup_seconds_sum{kind=\"group\"} ", &['\n']).unwrap();
    assert!(waited.parse::<f64>().unwrap() > 0.0);
}
