//! Runs a plan under each of several policies, every time on a fresh copy of the same disk.

mod image;
mod message;
mod options;
mod plan;
mod progress;
mod server;
mod watch;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread;

use drowse_engine::{Policy, Preset};
use drowse_report::Report;
use indicatif::MultiProgress;

pub use self::options::Options;
pub use self::plan::Plan;
use self::plan::{Stage, Subject};
use self::progress::Progress;
use self::server::Server;
use self::watch::Watch;
use crate::error::Doing;
use crate::{Cache, Result, host};

const REPORT: &str = "json";
const RECORDING: &str = "drowse";
const LOG: &str = "log";
const FAILED_LOG: &str = "failed.log";
const DISK: &str = "img";
/// The folder, inside the output folder, for what training runs leave.
const TRAINING: &str = "training";

/// How to run plans and what to keep of them.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Experiment {
    /// The `drowse` program, which serves the disk and has `drowse-agent` beside it.
    pub drowse: PathBuf,
    /// What to give `serve --disk`.
    pub drive: Option<PathBuf>,
    /// How many guests run at once.
    pub jobs: usize,
    pub keeps_disks: bool,
    /// Whether to log what the guests print, as they print it.
    pub shows_output: bool,
}

/// One policy's turn.
struct Trial<'a> {
    experiment: &'a Experiment,
    plan: &'a Plan,
    policy: &'a Policy,
    bars: &'a MultiProgress,
    pristine: &'a Path,
    /// Holds its disk, its NVCache and, until it has succeeded, its results.
    scratch: &'a Path,
    out: &'a Path,
}

impl Experiment {
    pub fn new(drowse: PathBuf) -> Self {
        Self { drowse, drive: None, jobs: 1, keeps_disks: false, shows_output: false }
    }

    /// Every file that a run under `preset` may write in `out`.
    pub fn outputs(&self, preset: Preset, out: &Path) -> Vec<PathBuf> {
        let kinds = [REPORT, RECORDING, LOG, FAILED_LOG]
            .into_iter()
            .chain(self.keeps_disks.then_some(DISK));
        kinds
            .flat_map(|kind| [file(out, preset, kind), file(&out.join(TRAINING), preset, kind)])
            .collect()
    }

    /// Writes `PRESET.json`, `PRESET.drowse` and `PRESET.log` in `out` as each policy's run
    /// succeeds, and returns the reports in the order of the policies.
    pub fn run(&self, plan: &Plan, policies: &[Policy], out: &Path) -> Result<Vec<Report>> {
        // Whatever is wrong with the guest is said before anything slow is done.
        plan.guest(Stage::Measured, &self.drowse).map(drop)?;
        fs::create_dir_all(out).doing("make the output folder", out)?;
        tempfile::tempfile_in(out).doing("write to the output folder", out)?;

        let cache = Cache::open()?;
        let scratch = cache.scratch()?;
        let pristine = image::pristine(plan, &cache, scratch.path(), &self.drowse)?;
        let bars = MultiProgress::new();
        let trial = |policy| {
            let scratch = cache.scratch()?;
            Trial {
                experiment: self,
                plan,
                policy,
                bars: &bars,
                pristine: &pristine,
                scratch: scratch.path(),
                out,
            }
            .run()
        };
        let mut reports = Vec::new();
        for batch in policies.chunks(self.jobs.max(1)) {
            thread::scope(|scope| {
                let trials: Vec<_> =
                    batch.iter().map(|policy| scope.spawn(|| trial(policy))).collect();
                trials.into_iter().try_for_each(|trial| {
                    trial.join().expect("a trial does not panic").map(|report| reports.push(report))
                })
            })?;
        }
        Ok(reports)
    }
}

impl Trial<'_> {
    fn run(&self) -> Result<Report> {
        if let Subject::Image { .. } = self.plan.subject {
            return self.boot(Stage::Measured, self.out);
        }
        image::copy(self.pristine, &self.scratch_file(DISK))?;
        if self.plan.trains(self.policy) {
            self.boot(Stage::Training, &self.out.join(TRAINING))?;
        }
        let report = self.boot(Stage::Measured, self.out)?;
        if self.experiment.keeps_disks {
            self.keep(DISK, self.out)?;
        }
        Ok(report)
    }

    fn boot(&self, stage: Stage, out: &Path) -> Result<Report> {
        let (plan, preset) = (self.plan, self.policy.preset);
        fs::create_dir_all(out).doing("make", out)?;
        let with_agent = !plan.options.no_agent;
        let mut server = Server::start(self.serve_command(), self.policy, with_agent)?;
        let mut guest = plan.guest(stage, &self.experiment.drowse)?.disk(server.disk_socket());
        if with_agent {
            guest = guest.vsock(server.vsock_socket());
        }
        let mut guest = guest.boot()?;

        let note = if stage == Stage::Training { " (training)" } else { "" };
        let progress = Progress::new(self.bars, &format!("{} {preset}{note}", plan.name));
        let shows_output = self.experiment.shows_output;
        let findings =
            Watch { plan, stage, guest: &mut guest, server: &mut server, progress, shows_output }
                .until_done();
        let mut settings = plan.settings(stage == Stage::Measured && plan.trains(self.policy));
        settings.extend(guest.describe());
        // QEMU goes first, so that no request can come after the last write-back.
        let log = guest.kill();
        let failed_log = file(out, preset, FAILED_LOG);
        let findings = findings.inspect_err(|_| drop(fs::write(&failed_log, &log)))?;
        let warnings = server.stop()?;

        let clock_warning = findings.clock_warning(plan.speed);
        let mut report =
            findings.snapshot.map_or_else(|| Report::read(&self.scratch_file(REPORT)), Ok)?;
        if stage == Stage::Training && self.policy.nvcache.size.0 > 0 {
            report
                .run
                .warnings
                .push("a training run is not charged for what it leaves in the flash log".into());
        }
        report.run.warnings.extend(clock_warning);
        report.workload = Some(drowse_report::Workload {
            name: plan.name.clone(),
            runtime_s: findings.runtime_s.unwrap_or(report.duration_s),
            metrics: findings.metrics,
            settings,
        });
        self.keep(RECORDING, out)?;
        drowse_report::write_atomically(&file(out, preset, LOG), (log + &warnings).as_bytes())?;
        report.write(&file(out, preset, REPORT))?;
        // It would be taken for this run's.
        let _ = fs::remove_file(failed_log);
        Ok(report)
    }

    fn serve_command(&self) -> Command {
        let mut serve = Command::new(&self.experiment.drowse);
        serve.arg("serve").arg(format!("--name={}", self.plan.name));
        serve.args(["--speed", &self.plan.speed.to_string()]);
        serve.arg("--image");
        match &self.plan.subject {
            Subject::Image { format, .. } => {
                serve.arg(self.pristine).args(["--snapshot", "--format", format])
            }
            Subject::Workload(_) => serve.arg(self.scratch_file(DISK)),
        };
        let nvcache = (self.policy.nvcache.size.0 > 0).then_some(("--nvcache", "nvcache"));
        for (flag, kind) in
            [("--report", REPORT), ("--record", RECORDING)].into_iter().chain(nvcache)
        {
            serve.arg(flag).arg(self.scratch_file(kind));
        }
        if let Some(drive) = &self.experiment.drive {
            serve.arg("--disk").arg(drive);
        }
        serve
    }

    fn scratch_file(&self, kind: &str) -> PathBuf {
        file(self.scratch, self.policy.preset, kind)
    }

    /// Moves a file to `out`, which may be on another file system.
    fn keep(&self, kind: &str, out: &Path) -> Result<()> {
        let mut mv = host::tool("mv", "coreutils")?;
        host::output(
            mv.args(["-fT", "--"])
                .args([self.scratch_file(kind), file(out, self.policy.preset, kind)]),
        )
        .map(drop)
    }
}

fn file(dir: &Path, preset: Preset, kind: &str) -> PathBuf {
    dir.join(format!("{preset}.{kind}"))
}
