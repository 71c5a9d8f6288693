//! Each benchmark, run briefly. These check that it measures something real, and never how fast.

use crate::lab::*;
use crate::release;
use serde_json::Value;
use std::path::Path;
use std::process::Command;

fn command(arguments: &str, folder: &Path) -> Command {
    release::choose_binary();
    let mut command = talkplane();
    command
        .arg("bench")
        .args(arguments.split_whitespace())
        .current_dir(folder)
        .env("RUNTIME_DIRECTORY", folder);
    command
}

fn results(arguments: &str, folder: &Path) -> Value {
    let output = run(&mut command(arguments, folder));
    release::benchmark_keeps_its_keys(arguments.split(' ').next().unwrap(), &output);
    serde_json::from_str(&output).unwrap()
}

/// A private network, and a folder to run in.
fn bench_room() -> tempfile::TempDir {
    isolate();
    tempfile::tempdir().unwrap()
}

#[track_caller]
fn assert_measured(results: &Value, keys: &[&str]) {
    assert!(
        keys.iter().all(|key| results.pointer(key).and_then(Value::as_f64) > Some(0.0)),
        "{results}"
    );
}

#[test]
fn the_cluster_drill_finds_no_harm() {
    let driver = if cfg!(feature = "dpdk") { "dpdk" } else { "socket" };
    let results = results(
        &format!("cluster --rounds 1 --legs 100 --driver {driver} --json"),
        bench_room().path(),
    );
    assert_measured(
        &results,
        &[
            "/failover_seconds",
            "/takeover_seconds",
            "/changes_of_talker_checked",
            "/emergency_without_etcd_seconds",
            "/two_nodes_seconds_without_etcd",
            "/acknowledged_changes",
            "/spread_call/0/baresip_seconds",
            "/spread_call/1/baresip_seconds",
            "/spread_call/2/seconds",
            "/loaded/0/legs_per_second",
            "/loaded/0/legs_moved",
        ],
    );
    assert_eq!([&results["voice_packets_lost_on_control_kill"], &results["double_grants"]], [0, 0]);
}

#[test]
fn the_restart_drill_loses_no_leg() {
    let output = run(&mut command("restart --rounds 1 --legs 100 --json", bench_room().path()));
    let results: Value = serde_json::from_str(&output).unwrap();
    assert_measured(
        &results,
        &[
            "/drivers/0/kill_srtp_seconds",
            "/drivers/0/kill_baresip_seconds",
            "/drivers/0/restart_seconds",
            "/drivers/0/legs_per_second",
        ],
    );
    assert_eq!(results["drivers"][0]["legs_lost"], 0);
}

#[test]
fn live_clients_carry_beeps_from_mouth_to_ear() {
    let output = run(&mut command("live --seconds 1 --json", bench_room().path()));
    assert_measured(&serde_json::from_str(&output).unwrap(), &["/mouth_to_ear_p50_ms", "/beeps"]);
}

#[test]
fn mix_hears_its_own_tone() {
    let results = results("mix --seconds 0.3 --json", bench_room().path());
    assert_measured(&results, &["/mixes_per_core", "/codec_only_per_core", "/added_delay_max_ms"]);
}

#[test]
fn calls_are_set_up_and_heard() {
    let results = results(
        "calls --members 50 --users 300 --groups 30 --seconds 0.2 --json",
        bench_room().path(),
    );
    assert_measured(
        &results,
        &[
            "/legs_per_second",
            "/crew_legs_per_second",
            "/group_complete_ms",
            "/times/0/p95_ms",
            "/times/3/p95_ms",
            "/large_site/0/start_seconds",
            "/large_site/0/legs_per_second",
            "/large_site/0/peak_megabytes",
            "/ad_hoc/0/select_ms",
            "/ad_hoc/0/report_within_them_us",
        ],
    );
}

#[test]
fn overload_counts_voice_and_emergency_calls_under_each_flood() {
    let results =
        results("overload --factor 2 --media-rate 2000 --seconds 1 --json", bench_room().path());
    let number = |key: &str| results.pointer(key).and_then(Value::as_f64).expect(key);
    assert!(number("/times_capacity") > 1.0, "SIP was not flooded: {results}");
    assert!(number("/floods/1/sent_per_second") > 1000.0, "media was not flooded: {results}");
    for flood in 0..2 {
        let count = |key| number(&format!("/floods/{flood}/{key}"));
        assert_eq!(count("voice_sent"), 50.0, "{results}");
        // Late voice counts as lost, so a machine that pauses may cost a few packets.
        assert!(count("voice_lost") <= 5.0, "voice was lost: {results}");
        assert!(count("emergency_calls") > 0.0, "{results}");
        assert_eq!(count("emergency_calls_failed"), 0.0, "{results}");
    }
}

#[test]
fn overload_runs_against_a_cluster() {
    let arguments =
        "overload --cluster --loads costly-xml,large-call --members 300 --seconds 0.6 --json";
    let output = run(&mut command(arguments, bench_room().path()));
    let results: Value = serde_json::from_str(&output).unwrap();
    let together = &results["loads"][2];
    assert!(together["emergency_calls"].as_u64() > Some(0), "{results}");
    assert_eq!(together["emergency_calls_failed"], 0, "{results}");
}

#[test]
fn overload_runs_the_signalling_loads_alone_and_together() {
    let loads = "long-requests,costly-xml,nested-xml,expiry,large-call,bad-file,import";
    let arguments =
        format!("overload --loads {loads} --members 300 --file-kilobytes 100 --seconds 0.6 --json");
    // The release's keys are those of the floods, which are left out here.
    let output = run(&mut command(&arguments, bench_room().path()));
    let results: Value = serde_json::from_str(&output).unwrap();
    let rows = results["loads"].as_array().unwrap();
    let names = Vec::from_iter(rows.iter().filter_map(|row| row["load"].as_str()));
    assert_eq!(names.join(","), format!("{loads},together"));
    for row in rows {
        assert!(
            row["emergency_calls"].as_u64() > Some(0) && row["routine_calls"].as_u64() > Some(0),
            "{row}"
        );
        assert_eq!(
            (&row["emergency_calls_failed"], &row["routine_calls_failed"]),
            (&0.into(), &0.into()),
            "{row}"
        );
    }
    assert_eq!(rows[0]["offenders"], "sip:long-winded@example.org");
    let ratio = |cost: usize| results["costs"][cost]["ratio"].as_f64().unwrap();
    assert!(ratio(0) > 1.0 && ratio(1) < 1.0, "{results}");
}

#[test]
fn a_size_that_cannot_fit_is_refused_with_one_that_would() {
    let room = bench_room();
    for (arguments, remedy) in
        [("--calls 4000000000", "calls of 32 listeners"), ("--workers 200", "cores for at most")]
    {
        let mut process = Process::spawn(&mut command(&format!("fanout {arguments}"), room.path()));
        assert!(process.finish() == Some(1) && process.output().contains(remedy));
    }
}

#[test]
fn a_difference_between_saved_runs_is_held_against_their_noise() {
    let room = tempfile::tempdir().unwrap();
    let verdict = |before: &[f64], after: &[f64]| {
        for (name, rates) in [("before", before), ("after", after)] {
            let lines = rates
                .iter()
                .map(|rate| format!("{}\n", serde_json::json!({"copies_per_second": rate})));
            std::fs::write(room.path().join(name), String::from_iter(lines)).unwrap();
        }
        let output = run(&mut command("diff before after --json", room.path()));
        serde_json::from_str::<Value>(&output).unwrap()["measures"][0]["verdict"].clone()
    };
    assert_eq!(verdict(&[99.0, 100.0, 101.0], &[89.0, 90.0, 91.0]), "lower");
    assert_eq!(verdict(&[80.0, 100.0, 120.0], &[70.0, 90.0, 110.0]), "within the noise");
    assert_eq!(verdict(&[100.0], &[50.0]), "unknown without repeats");
    assert_holds(
        &fails(&mut command("diff before missing", room.path())),
        &["cannot read missing"],
    );
}

#[cfg(feature = "dpdk")]
mod on_dpdk {
    use super::*;

    #[test]
    fn fanout_checks_its_copies() {
        let room = bench_room();
        for shape in [
            "--calls 50 --listeners 32 --workers 2 --idle-calls 7",
            "--calls 20 --listeners 32 --protected",
            "--calls 20 --listeners 13 --srtp",
            "--calls 2 --listeners 3000 --frame-bytes 301",
        ] {
            let results = results(
                &format!("fanout --driver dpdk --vdev net_null0 --seconds 0.3 --json {shape}"),
                room.path(),
            );
            assert_measured(&results, &["/copies_per_second", "/checked_copies", "/bytes_per_leg"]);
            assert_eq!(
                (&results["wrong_copies"], &results["drops"]),
                (&0.into(), &serde_json::json!({}))
            );
        }
    }

    #[test]
    fn fanout_sweeps_the_share_on_the_bearer() {
        let room = bench_room();
        let arguments =
            "fanout --multicast --calls 20 --listeners 100 --seconds 0.2 --json --html page.html";
        let results: Value =
            serde_json::from_str(&run(&mut command(arguments, room.path()))).unwrap();
        assert_measured(&results, &["/copies_per_second", "/listeners_served_per_second"]);
        // The copies are counted by the device, and the saving by the worker.
        let saved = |run: &Value| run["saved_copies_percent"].as_f64().unwrap();
        let runs = results["runs"].as_array().unwrap();
        assert_eq!(runs.len(), 5);
        for (run, expected) in runs.iter().zip([0.0, 24.0, 49.0, 74.0, 99.0]) {
            assert!(
                (saved(run) - expected).abs() < 2.0 && run["drops"] == serde_json::json!({}),
                "{run}"
            );
        }
        assert!(
            std::fs::read_to_string(room.path().join("page.html"))
                .unwrap()
                .contains("Copies saved")
        );
    }

    #[test]
    fn a_mixed_workload_has_floor_changes_reports_and_joins_and_loses_nothing() {
        let arguments = "workload --listeners 4000 --seconds 1 --json";
        let output = run(&mut command(arguments, bench_room().path()));
        let results: Value = serde_json::from_str(&output).unwrap();
        assert_measured(
            &results,
            &[
                "/checked_copies",
                "/floor_changes_per_second",
                "/reports_per_second",
                "/joins_per_second",
            ],
        );
        assert_eq!(
            (&results["wrong_copies"], &results["drops"]),
            (&0.into(), &serde_json::json!({}))
        );
        assert!(results["percent_of_real_time"].as_f64() < Some(105.0), "{results}");
    }

    #[test]
    fn a_sweep_gives_a_table_and_a_page_that_fetches_nothing() {
        let room = bench_room();
        let table = run(&mut command(
            "fanout --calls 1,5 --listeners 2,40 --seconds 0.05 --html page.html",
            room.path(),
        ));
        assert_eq!(table.lines().filter(|line| line.starts_with("none ")).count(), 4, "{table}");
        let page = std::fs::read_to_string(room.path().join("page.html")).unwrap();
        assert!(
            ["<svg", "5 calls of 40", "DPDK ", "cpu", "frame bytes"]
                .iter()
                .all(|part| page.contains(part))
        );
        assert!(!page.contains("src=") && !page.contains("href="));
    }

    #[test]
    fn floor_times_every_probe_and_exports_its_histograms() {
        let room = bench_room();
        let results = results(
            "floor --calls 20 --big-call 600 --load 5 --seconds 0.3 --hdr-log times.hlog --json",
            room.path(),
        );
        assert_measured(
            &results,
            &[
                "/p50_us",
                "/p99_us",
                "/idle_p99_us",
                "/latencies/3/samples",
                "/latencies/5/samples",
                "/protected_taken_p99_us",
            ],
        );
        let log = std::fs::read_to_string(room.path().join("times.hlog")).unwrap();
        assert!(
            log.lines().any(|line| line.starts_with("Tag=grant,") && line.contains(",HISTF")),
            "{log}"
        );
    }

    #[test]
    fn the_generator_finds_a_loss_free_rate_over_memif_and_af_xdp() {
        let room = bench_room();
        shell(
            "ip link add tp0 type veth peer name tp1; ip link set tp0 addrgenmode none up; ip link set tp1 addrgenmode none up",
        );
        let memif = |role| format!("net_memif0,role={role},socket-abstract=yes,socket=link");
        for [near, far] in [
            [memif("server"), memif("client")],
            [0, 1].map(|end| format!("net_af_xdp0,iface=tp{end}")),
        ] {
            let link = |vdev| {
                format!(
                    "--calls 10 --listeners 4 -- --no-huge -m 128 --no-pci --no-shconf --no-telemetry --vdev={vdev}"
                )
            };
            let mut target = Process::spawn(&mut command(
                &format!("target --seconds 120 {}", link(near)),
                room.path(),
            ));
            target.wait_for("serving");
            // No generator reaches this rate, so the search has to come down from it.
            let results = results(
                &format!(
                    "generate --max-rate 4000000000 --trials 24 --repeats 1 --seconds 0.05 --json {}",
                    link(far)
                ),
                room.path(),
            );
            assert_measured(&results, &["/copies_per_second", "/checked_copies"]);
            assert_eq!(
                (&results["trials"][0]["kept_up"], &results["wrong_copies"]),
                (&false.into(), &0.into())
            );
        }
    }

    /// DPDK's arguments for one end of some memifs.
    fn memifs(role: &str, count: usize) -> String {
        let vdev = |id| {
            format!(" --vdev=net_memif{id},role={role},id={id},socket-abstract=yes,socket=link")
        };
        format!(
            "-- --no-huge -m 192 --no-pci --no-shconf --no-telemetry{}",
            String::from_iter((0..count).map(vdev))
        )
    }

    fn target(arguments: &str, links: usize, room: &Path) -> Process {
        let mut target = Process::spawn(&mut command(
            &format!("target {arguments} {}", memifs("server", links)),
            room,
        ));
        target.wait_for("serving");
        target
    }

    /// A rate that any machine holds, for trials that are too short to stretch.
    const GENTLY: &str = "generate --max-rate 2000 --seconds 0.05 --json";

    #[test]
    fn the_target_serves_each_workload_that_the_generator_asks_for() {
        let room = bench_room();
        // One target outlasts all the generators, and begins anew after each.
        let target = target("--calls 7 --listeners 5", 1, room.path());
        for (flags, name) in [
            ("--ipv6 --vlan 7 --srtp", "IPv6, VLAN, SRTP"),
            ("--multicast --frame-sizes 1518", "IPv4, multicast"),
            ("--mixed --calls 20 --frame-sizes 64", "mixed sizes, IPv4"),
        ] {
            let results = results(
                &format!("{GENTLY} --repeats 1 {flags} {}", memifs("client", 1)),
                room.path(),
            );
            assert_measured(
                &results,
                &["/checked_copies", "/latency_p50_us", "/gigabits_per_second"],
            );
            assert_eq!((&results["workload"], &results["listeners"]), (&name.into(), &5.into()));
            assert_eq!(
                [&results["wrong_copies"], &results["duplicates"], &results["reordered"]],
                [0, 0, 0]
            );
            eventually("the target's own workload", || {
                let said = target.output();
                said.split_once(name)?.1.contains("7 calls of 5 listeners (IPv4)").then_some(())
            });
        }
    }

    #[test]
    fn two_workers_are_measured_on_one_link_and_on_two_and_runs_are_compared() {
        let room = bench_room();
        let cores =
            Vec::from_iter(talkplane_dataplane::usable_cores()[..2].iter().map(usize::to_string))
                .join(",");
        for (links, flags) in
            [(1, "--workers 2,1 --html page.html".into()), (2, format!("--cores {cores}"))]
        {
            let _target = target("--calls 8 --listeners 4 --workers 2", links, room.path());
            let results = results(
                &format!("{GENTLY} --repeats 2 {flags} {}", memifs("client", links)),
                room.path(),
            );
            assert_measured(
                &results,
                &[
                    "/copies_per_second",
                    "/latency_p99_us",
                    "/trials/0/target/workers/received_frames",
                ],
            );
            assert_eq!([&results["workers"], &results["calls"]], [2, 8]);
            assert_eq!(results["generator"]["cores"].as_array().unwrap().len(), links);
            assert_eq!(results["sweep"].as_array().unwrap().len(), 2 - links);
            std::fs::write(room.path().join(format!("{links}.json")), results.to_string()).unwrap();
        }
        let page = std::fs::read_to_string(room.path().join("page.html")).unwrap();
        assert_holds(
            &page,
            &[
                "copies a second without loss</h1>",
                "Rate by workers",
                "<polyline",
                "net_memif",
                "kernel",
            ],
        );
        assert_holds(
            &run(&mut command("diff 1.json 2.json", room.path())),
            &["latency_p99_us", "target nics", "run command", "point not compared"],
        );
    }

    #[test]
    fn a_sweep_that_fails_half_way_keeps_its_finished_points() {
        let room = bench_room();
        let generate =
            format!("{GENTLY} --repeats 1 --frame-sizes 128,256,512 --confirm-seconds 2");
        let mut generate = command(&format!("{generate} {}", memifs("client", 1)), room.path());
        assert_holds(&fails(&mut generate), &["`talkplane bench target` to be running first"]);

        let target = target("--calls 10 --listeners 4", 1, room.path());
        let mut generator = Process::spawn(&mut generate);
        // The target says so when it starts, and for each point.
        eventually("the second point", || {
            (target.output().matches("serving").count() > 2).then_some(())
        });
        target.signal(nix::sys::signal::Signal::SIGSTOP);
        generator.wait_for("no longer answers");
        assert_holds(&generator.output(), &["\"frame_bytes\":124", "The sweep was cut short"]);
    }

    #[test]
    fn a_search_that_finds_nothing_fails_and_says_why() {
        let room = bench_room();
        let _target = target("--calls 10 --listeners 4", 1, room.path());
        let hopeless = format!(
            "generate --max-rate 4000000000 --trials 1 --repeats 1 --seconds 0.05 {}",
            memifs("client", 1)
        );
        assert_holds(
            &fails(&mut command(&hopeless, room.path())),
            &["nothing was measured", "lower --max-rate"],
        );
    }

    #[test]
    fn operations_imports_a_fleet_and_drops_a_slow_subscriber() {
        let results =
            results("operations --users 500 --calls 20 --seconds 0.3 --json", bench_room().path());
        assert_measured(&results, &["/import_seconds", "/events_until_slow_subscriber_dropped"]);
        assert!(results["fanout_slowed_percent"].as_f64().is_some_and(|percent| percent < 100.0));
    }

    #[test]
    fn recording_is_measured_with_a_search_and_an_export() {
        let arguments = "recording --talkers 20 --seconds 0.5 --bursts 5000 --minutes 2 --json";
        let results = results(arguments, bench_room().path());
        let figures = [
            "/heard_packets",
            "/disk_bytes_per_payload_byte",
            "/slowest_search_ms",
            "/export_megabytes",
        ];
        assert_measured(&results, &figures);
        assert_eq!(results["unrecorded_packets"], 0);
    }

    #[test]
    fn handsets_sign_in_and_change_their_key_beside_emergency_calls() {
        let results = results("handsets --handsets 12 --messages 2 --json", bench_room().path());
        assert_measured(&results, &["/mikey/0/times_wolfssl", "/mikey/1/times_wolfssl"]);
        for load in results["loads"].as_array().unwrap() {
            assert_measured(load, &["/handsets_per_second", "/emergency_max_ms"]);
            assert_eq!(load["emergency_calls_failed"], 0);
        }
    }

    #[test]
    fn browsers_are_measured_as_a_crowd_and_in_chromium() {
        let room = bench_room();
        voice::add_interface();
        let results = results("browsers --browsers 4 --groups 2 --seconds 0.5 --json", room.path());
        assert_measured(
            &results,
            &[
                "/crowd/0/browsers_per_core",
                "/crowd/0/delivered_percent",
                "/crowd/0/press_to_grant_p50_ms",
            ],
        );
        assert_measured(
            &results["chromium"][0],
            &["/worst_group_heard_percent", "/press_to_grant_p50_ms", "/mouth_to_ear_p50_ms"],
        );
    }

    #[test]
    fn a_server_with_default_settings_is_measured_from_outside() {
        let room = bench_room();
        for driver in ["socket", "net_af_packet"] {
            let arguments = format!("outside --driver {driver} --seconds 0.3 --json");
            let results: Value =
                serde_json::from_str(&run(&mut command(&arguments, room.path()))).unwrap();
            assert_measured(&results, &["/copies_per_cpu_second", "/grant_p50_us"]);
            let delivered = results["delivered_percent"].as_f64().unwrap();
            assert!(delivered > 0.0 && delivered < 101.0, "{results}");
        }
    }

    #[test]
    fn compare_runs_every_baseline() {
        let results = results(
            "compare --rounds 1 --seconds 0.2 --sustain 0.2 --shrink 300 --json",
            bench_room().path(),
        );
        (0..15).for_each(|row| assert_measured(&results["ratios"][row], &["/value", "/its_value"]));
    }
}
