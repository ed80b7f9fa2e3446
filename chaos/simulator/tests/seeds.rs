//! The runs that every change must pass: a fixed set of seeds, the seeds that have ever failed, and the scripts.

use std::process::Command;
use std::thread;

/// Each of these once broke a promise. Add a seed here when you mend what it found.
const FAILED_ONCE: &[u32] = &[
    4, 196, 304, 441, 467, 504, 648, 705, 742, 806, 819, 839, 865, 899, 914, 926, 998, 1389, 1561, 1777,
    1855, 2220, 2609, 2765, 2964, 3141, 3692, 3856, 6014,
];

/// Whether all runs passed, and what was printed.
fn simulate(flags: &str) -> (bool, String) {
    let output = Command::new(env!("CARGO_BIN_EXE_tiergrid-simulator"))
        .args(flags.split(' '))
        .args(["--jobs", "1"])
        .output()
        .unwrap();
    assert!(matches!(output.status.code(), Some(0 | 1)), "{}", String::from_utf8_lossy(&output.stderr));
    (output.status.success(), String::from_utf8(output.stdout).unwrap())
}

fn passes(flags: &str) {
    let (passed, printed) = simulate(&format!("{flags} --keep-going"));
    assert!(passed, "make simulate ARGS=\"{flags}\"\n{printed}");
}

/// The script passes, and with the bug put back one of its first seeds breaks this promise.
fn catches(script: &str, bug: &str, promise: &str) {
    let caught = (1..=6).find_map(|seed| {
        let (passed, printed) =
            simulate(&format!("--script {script} --seed {seed} --bug {bug} --keep-going"));
        (!passed).then_some((seed, printed))
    });
    let (seed, printed) = caught.expect("no seed catches the bug");
    assert!(printed.contains(promise), "{printed}");
    passes(&format!("--script {script} --seed {seed}"));
}

#[test]
fn a_seed_gives_the_same_run_in_every_process_and_under_load() {
    let run = |seed: u32| {
        let (_, printed) = simulate(&format!("--seed {seed} --timeline"));
        // The last line has the real time.
        printed.trim_end().rsplit_once('\n').unwrap().0.to_owned()
    };
    let trace = |printed: &str| printed.rsplit_once("trace ").unwrap().1.to_owned();
    let alone = run(1);
    let [other, crowded @ ..] = thread::scope(|scope| {
        [2, 1, 1].map(|seed| scope.spawn(move || run(seed))).map(|it| it.join().unwrap())
    });
    assert!(crowded.iter().all(|printed| *printed == alone));
    assert_ne!(trace(&other), trace(&alone));
}

#[test]
fn a_fixed_set_of_seeds_breaks_no_promise() {
    thread::scope(|scope| {
        [3, 53].map(|first| scope.spawn(move || passes(&format!("--seed {first} --seeds 50")))).map(drop)
    });
}

#[test]
fn seeds_that_failed_once_break_no_promise() {
    FAILED_ONCE.iter().for_each(|seed| passes(&format!("--seed {seed}")));
}

#[test]
fn a_failure_is_shrunk_and_its_command_repeats_it() {
    let (passed, printed) = simulate("--script late-replies --bug read-from-deposed-primary --seed 1");
    assert!(!passed && printed.contains("seed 1 FAILED"), "{printed}");
    let flags = printed.rsplit_once("make simulate ARGS=").unwrap().1.split('"').nth(1).unwrap();
    let steps = flags.split_once("--steps ").unwrap().1.split(' ').next().unwrap();
    assert!(!steps.contains(','), "one step is enough: {flags}");
    let failure = printed.lines().find(|line| line.contains("-- FAILED")).unwrap();
    assert!(simulate(flags).1.contains(failure));
}

#[test]
fn flags_that_could_not_be_followed_are_refused() {
    for (flags, cause) in [
        ("--seed 1 --script late-replies --steps 99", "no step 99"),
        ("--steps 3", "--seed"),
        ("--seed 1 --jobs 257", "1..=256"),
        ("--seed 4294967295 --seeds 2", "below 2^32"),
    ] {
        let output =
            Command::new(env!("CARGO_BIN_EXE_tiergrid-simulator")).args(flags.split(' ')).output().unwrap();
        let printed = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(2) && printed.contains(cause), "{flags}: {printed}");
    }
}

#[test]
fn a_checkpoint_that_waits_its_turn_keeps_its_log() {
    catches("queued-checkpoints", "expire-queued-pin", "one checkpoint is enough");
}

#[test]
fn a_replica_goes_on_after_its_vote_has_waited_minutes_for_the_disk() {
    catches("stalled-vote", "tick-while-stalled", "every replica catches up");
}

#[test]
fn a_swap_leaves_no_record_on_one_disk() {
    catches("swap-past-witness", "swap-before-copy", "survives the loss of one disk");
}

#[test]
fn a_swap_whose_new_copy_runs_and_stores_nothing_is_taken_back() {
    let (passed, printed) = simulate("--script stalled-swap --seed 1 --seeds 2 --keep-going");
    let reverts = printed.lines().find(|line| line.starts_with("SwapReverted")).unwrap();
    assert!(passed && !reverts.ends_with("never"), "{printed}");
}

#[test]
fn a_late_reply_does_not_lengthen_a_lease() {
    catches("late-replies", "date-reply-by-notice", "one replica at a time holds a lease");
}

#[test]
fn distant_nodes_serve() {
    catches("distant-nodes", "drop-late-heartbeat-replies", "not true that");
}

#[test]
fn a_move_from_a_damaged_primary_ends() {
    catches("move-from-damage", "ignore-checkpoint-damage", "every move ends");
}

#[test]
fn a_node_with_a_damaged_log_and_old_metadata_is_refilled() {
    passes("--script outdated-refill --seed 1 --seeds 2");
}

#[test]
fn a_change_of_backups_ends_while_a_copy_is_lost() {
    passes("--script backups-without-copy --seed 1 --seeds 3");
}

/// The times are simulated, so they do not depend on this machine.
#[test]
fn a_primary_is_replaced_soon_after_a_crash_a_pause_or_a_cut_and_not_for_a_short_stall() {
    let (passed, printed) = simulate("--script failovers --seed 1 --timeline --verbose");
    assert!(passed, "{printed}");
    let times = |words: &str| {
        let lines = printed.lines().filter(|line| line.contains(words));
        Vec::from_iter(lines.map(|line| line.split_whitespace().next().unwrap().parse::<f64>().unwrap()))
    };
    let elections_after = |fault: &str, seconds: f64| {
        let struck = times(&format!(": {fault} on"))[0];
        let delays = times("becomes leader").into_iter().map(|elected| elected - struck);
        Vec::from_iter(delays.filter(|delay| (0.0..seconds).contains(delay)))
    };
    assert_eq!(elections_after("LogStall", 5.0), [0.0; 0]);
    for (fault, limit) in [("Crash", 0.5), ("Pause", 1.1), ("Isolate", 1.1)] {
        let delays = elections_after(fault, 2.0);
        assert!(!delays.is_empty() && delays.iter().all(|delay| *delay < limit), "{fault}: {delays:?}");
    }
}

#[test]
fn a_refused_connection_ends_no_promise() {
    catches("refused-primary", "rely-on-whole-vote-lease", "one replica at a time holds a lease");
}

#[test]
fn a_stream_does_not_run_ahead_of_the_primary() {
    catches("stalled-successor", "serve-events-once-deposed", "events have no gap or repeat");
}
