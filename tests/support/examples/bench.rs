//! `make bench`: throughput beside `qemu-storage-daemon`, timing accuracy, idle cost and memory.
//!
//! Usage: `bench PATH_TO_DROWSE [throughput|timing|idle|memory]`. Exits 1 if a target is missed.

use std::fs::{self, File};
use std::io::Write;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use drowse_testkit::{Client, PATIENCE, Rig, Server, pattern};

const IMAGE_BYTES: u64 = 512 << 20;
const ROUNDS: usize = 5;
const WARM_UP: Duration = Duration::from_millis(100);
const RUN: Duration = Duration::from_millis(700);

struct Load {
    name: &'static str,
    write: bool,
    bytes: usize,
    depth: usize,
    /// Times the peer's requests a second.
    target: f64,
}

const LOADS: [Load; 4] = [
    Load { name: "4K read, depth 1", write: false, bytes: 4096, depth: 1, target: 3.0 },
    Load { name: "4K read, depth 32", write: false, bytes: 4096, depth: 32, target: 1.5 },
    Load { name: "4K write, depth 32", write: true, bytes: 4096, depth: 32, target: 2.6 },
    Load { name: "128K read, depth 8", write: false, bytes: 128 << 10, depth: 8, target: 1.1 },
];

/// A name, and what measures it and says whether its targets were met.
type Part = (&'static str, fn(&Rig) -> bool);

const PARTS: [Part; 4] =
    [("throughput", throughput), ("timing", timing), ("idle", idle), ("memory", memory)];

fn main() -> ExitCode {
    let mut args = std::env::args().skip(1);
    let (drowse, only) = (args.next().and_then(|path| fs::canonicalize(path).ok()), args.next());
    let mut chosen = PARTS.to_vec();
    chosen.retain(|(name, _)| only.as_deref().is_none_or(|only| only == *name));
    let Some(drowse) = drowse.filter(|_| !chosen.is_empty()) else {
        eprintln!("usage: bench PATH_TO_DROWSE [throughput|timing|idle|memory]");
        return ExitCode::from(2);
    };
    let rig = Rig::new(drowse, IMAGE_BYTES);
    fill(&rig);
    let missed = chosen.iter().filter(|(_, run)| !run(&rig)).count();
    ExitCode::from(u8::from(missed > 0))
}

/// Real data, in the page cache and already on the disk. It is written a page at a time, as a guest
/// would have: larger writes can make larger cache entries, which slow down every later small write.
fn fill(rig: &Rig) {
    let (mut image, data) = (File::create(rig.image()).unwrap(), pattern(0, 1 << 20));
    for page in data.chunks(4096).cycle().take(IMAGE_BYTES as usize / 4096) {
        image.write_all(page).unwrap();
    }
    image.sync_all().unwrap();
}

fn peer(rig: &Rig) -> Server {
    rig.start(rig.peer_command("driver=file,filename=disk.img,aio=io_uring"))
}

/// Keeps `depth` random requests out for `time`, and returns requests a second.
fn drive(client: &mut Client, load: &Load, time: Duration) -> f64 {
    let mut random = fastrand::Rng::with_seed(fastrand::u64(..));
    let mut start = |client: &mut Client, slot| {
        let offset = random.u64(..IMAGE_BYTES / load.bytes as u64) * load.bytes as u64;
        if load.write {
            client.start_rewrite(slot, offset, load.bytes);
        } else {
            client.start_read(slot, offset, load.bytes);
        }
    };
    let (began, mut out, mut finished) = (Instant::now(), load.depth, 0u32);
    (0..load.depth).for_each(|slot| start(client, slot));
    while out > 0 {
        let ended = client.wait(PATIENCE);
        assert!(!ended.is_empty() && ended.iter().all(|done| done.ok), "a request failed");
        finished += ended.len() as u32;
        if began.elapsed() < time {
            ended.iter().for_each(|done| start(client, done.slot));
        } else {
            out -= ended.len();
        }
    }
    f64::from(finished) / began.elapsed().as_secs_f64()
}

fn verdict(met: bool) -> &'static str {
    if met { "met" } else { "MISSED" }
}

/// The two servers take turns, so that a change in the machine's load falls on both.
fn throughput(rig: &Rig) -> bool {
    let mut rates = LOADS.map(|_| [Vec::new(), Vec::new()]);
    for _ in 0..ROUNDS {
        for side in 0..2 {
            let server = if side == 0 { rig.serve(&["--timing", "host"]) } else { peer(rig) };
            let mut client = server.client();
            for (load, rates) in LOADS.iter().zip(&mut rates) {
                drive(&mut client, load, WARM_UP);
                rates[side].push(drive(&mut client, load, RUN) / 1000.0);
                client.flush().unwrap();
            }
            drop(client);
            server.stop();
        }
    }
    println!("Thousand requests a second with --timing host: median of {ROUNDS} (least-most)");
    println!("{:20}{:>20}{:>22}{:>8}{:>8}", "", "drowse", "qemu-storage-daemon", "ratio", "target");
    let mut all_met = true;
    for (Load { name, target, .. }, rates) in LOADS.iter().zip(rates) {
        let [(ours, our_text), (theirs, their_text)] = rates.map(|mut rates| {
            rates.sort_by(f64::total_cmp);
            let median = rates[ROUNDS / 2];
            (median, format!("{median:.0} ({:.0}-{:.0})", rates[0], rates[ROUNDS - 1]))
        });
        let (ratio, met) = (ours / theirs, ours / theirs >= *target);
        println!(
            "{name:20}{our_text:>20}{their_text:>22}{ratio:8.2}{target:8.1}  {}",
            verdict(met)
        );
        all_met &= met;
    }
    all_met
}

fn timing(rig: &Rig) -> bool {
    println!("\nLateness of completions with the model's timing, from the server's report");
    println!(
        "{:22}{:>12}{:>7}{:>10}{:>9}{:>9}",
        "", "completions", "early", "on time", "p50 us", "p99 us"
    );
    let mut all_met = true;
    for (name, speed, sequential) in [
        ("random 4K reads", "1", false),
        ("sequential 4K reads", "1", true),
        ("random, --speed 10", "10", false),
    ] {
        let server = rig.serve(&["--speed", speed]);
        let (mut client, began, mut page) = (server.client(), Instant::now(), 0);
        while began.elapsed() < Duration::from_secs(6) {
            page = if sequential { page + 1 } else { fastrand::u64(..IMAGE_BYTES / 4096) };
            client.read(page * 4096, 4096).unwrap();
        }
        server.stop();
        let error = &rig.report()["timing_error"];
        let [count, early, share, p50, p99] =
            ["completions", "early", "on_time_share", "p50_ms", "p99_ms"]
                .map(|field| error[field].as_f64().unwrap());
        let (percent, p50, p99) = (share * 100.0, p50 * 1000.0, p99 * 1000.0);
        let met = early == 0.0 && share >= 0.99;
        // The target is for real time. The last row shows what a higher speed costs.
        let verdict = if speed == "1" { verdict(met) } else { "" };
        println!("{name:22}{count:12}{early:7}{percent:9.2}%{p50:9.0}{p99:9.0}  {verdict}");
        all_met &= met || speed != "1";
    }
    all_met
}

fn idle(rig: &Rig) -> bool {
    let server = rig.serve(&["--speed", "100", "--report-every", "100ms", "--vsock", "vsock.sock"]);
    let mut client = server.client();
    client.read(0, 4096).unwrap();
    std::thread::sleep(Duration::from_secs(12));
    let before = server.context_switches();
    std::thread::sleep(Duration::from_secs(10));
    let wakes = server.context_switches() - before;
    println!("\nWake-ups of the idle server's threads in 10 s: {wakes}  {}", verdict(wakes == 0));
    wakes == 0
}

/// The guest's own memory, which the server maps, is not counted.
fn memory(rig: &Rig) -> bool {
    const CACHE_MIB: f64 = 64.0;
    let cache = format!("{CACHE_MIB}M");
    let server = rig.serve(&[
        "--policy", "bursty", "--cache", &cache, "--timing", "host", "--record", "run.rec",
    ]);
    let (mut client, mut peak_mib) = (server.client(), 0f64);
    for load in LOADS.iter().cycle().take(3 * LOADS.len()) {
        drive(&mut client, load, RUN);
        let kib = |field: &str| {
            server.status_field(field).trim_end_matches(" kB").parse::<f64>().unwrap()
        };
        peak_mib = peak_mib.max((kib("VmHWM") - kib("RssShmem")) / 1024.0);
    }
    let limit_mib = CACHE_MIB * 1.1 + 32.0;
    let met = peak_mib <= limit_mib;
    println!(
        "\nPeak resident memory with a {cache} cache: {peak_mib:.0}M of {limit_mib:.0}M allowed  {}",
        verdict(met)
    );
    met
}
