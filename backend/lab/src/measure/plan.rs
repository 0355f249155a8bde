//! A workload or an image, with every option settled: all that is the same for each policy.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use drowse_engine::Policy;
use drowse_powermodel::{ByteSize, Nanos};

use super::options::SPEEDS;
use super::{Clock, Options};
use crate::error::Doing;
use crate::system::Machine;
use crate::workload::{Definition, RUN, Scale, TRAIN};
use crate::{Bus, Error, Guest, Mips, Result, Root, Workload, date, host};

const GUEST_TOOL: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/drowse-lab"));
const AGENT: &str = "drowse-agent";
const GUEST_WORKLOADS: &str = "/workloads";
const MAX_CPUS: u32 = 16;

#[derive(Clone, Debug)]
pub(super) enum Subject {
    Workload(Box<Workload>),
    /// A bootable disk of the user's own.
    Image {
        path: PathBuf,
        format: String,
    },
}

/// Which of a workload's two boots this is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    Training,
    Measured,
}

#[derive(Clone, Debug)]
pub struct Plan {
    pub(super) name: String,
    pub(super) subject: Subject,
    pub(super) options: Options,
    pub(super) machine: Machine,
    pub(super) clock: Clock,
    /// Why the clock is not the one that was wanted.
    pub(super) clock_warning: Option<String>,
    pub(super) speed: f64,
    pub(super) mips: Mips,
    pub(super) params: BTreeMap<String, String>,
    pub(super) disk_size: Option<ByteSize>,
    /// How much guest time the workload should take.
    pub(super) expected: Option<Nanos>,
    pub(super) memory: ByteSize,
    cpus: u32,
    agent_args: Vec<String>,
}

impl Plan {
    /// Checks the options, and that the host has all that the workload needs.
    pub fn for_workload(workload: Workload, options: &Options) -> Result<Self> {
        Workload::check_host(std::slice::from_ref(&workload))?;
        let (definition, scale) =
            (workload.definition.clone(), workload.scale(options.size).clone());
        Self::new(
            workload.name().into(),
            Subject::Workload(workload.into()),
            &definition,
            &scale,
            options,
        )
    }

    /// A plan to boot the image at `path`, which is left unchanged. `format` is for `serve --format`.
    pub fn for_image(path: &Path, format: &str, options: &Options) -> Result<Self> {
        let Options { params, programs, data, files, agent_args, disk_size, .. } = options;
        if params.len() + programs.len() + data.len() + files.len() + agent_args.len() > 0
            || disk_size.is_some()
        {
            return Err(Error::Usage(
                "an --image is booted as it is: leave out --param, --program, --data, --file, --agent-arg and --disk-size".into(),
            ));
        }
        if options.system.is_set() {
            return Err(Error::Usage(
                "an --image has its own system and storage: leave out the options that choose them"
                    .into(),
            ));
        }
        let name = path.file_stem().unwrap_or_default().to_string_lossy().into();
        let mut definition = Definition::default();
        definition.memory = Some(ByteSize::mib(1024));
        Self::new(
            name,
            Subject::Image { path: path.into(), format: format.into() },
            &definition,
            &Scale::default(),
            options,
        )
    }

    fn new(
        name: String,
        subject: Subject,
        definition: &Definition,
        scale: &Scale,
        options: &Options,
    ) -> Result<Self> {
        let mut params = scale.params();
        params.extend(options.params.iter().cloned());
        // With other parameters, a workload may take any length of time.
        let usual_duration = scale.duration.filter(|_| params == scale.params());
        let agent_args = if options.agent_args.is_empty() {
            &definition.agent_args
        } else {
            &options.agent_args
        };
        let cpus = options.cpus.unwrap_or(definition.cpus);
        let mips = options.mips.or(definition.mips.filter(|_| options.cpus <= Some(1)));
        let wanted = Clock::choose(options, mips, cpus)?;
        Guest::check_host(1.0)?;
        let (clock, clock_warning) = wanted.or_fallback();
        let (usual_speed, usual_mips) = match clock {
            Clock::Virtual => (1.0, Mips::USUAL),
            Clock::Wall => (scale.speed.unwrap_or(definition.speed), Mips::HOST),
        };
        let machine = Machine::new(&options.system, &definition.system, &definition.mount_options)?;
        let memory = options.memory.or(scale.memory).or(definition.memory);
        let plan = Self {
            name,
            subject,
            options: options.clone(),
            clock,
            clock_warning,
            speed: options.speed.unwrap_or(usual_speed),
            mips: mips.unwrap_or(usual_mips),
            params,
            disk_size: options.disk_size.or(scale.disk),
            expected: options.duration.into_iter().chain(usual_duration).min(),
            memory: machine.memory(memory),
            machine,
            cpus,
            agent_args: agent_args.iter().filter(|arg| !arg.is_empty()).cloned().collect(),
        };
        plan.check().map_err(Error::Usage)?;
        Guest::check_host(plan.speed)?;
        plan.clock_warning.iter().for_each(|warning| tracing::warn!("{warning}"));
        Ok(plan)
    }

    fn check(&self) -> std::result::Result<(), String> {
        let is_variable = |name: &str| {
            name.starts_with(|c: char| !c.is_ascii_digit())
                && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
        };
        if let Some(name) = self.params.keys().find(|name| !is_variable(name)) {
            return Err(format!(
                "{name:?} cannot name a parameter: use letters, digits and _, and begin with no digit"
            ));
        }
        if !SPEEDS.contains(&self.speed) {
            return Err(format!(
                "a speed of {} is out of range: give {} to {}",
                self.speed,
                SPEEDS.start(),
                SPEEDS.end()
            ));
        }
        if !(1..=MAX_CPUS).contains(&self.cpus) {
            return Err(format!(
                "a guest cannot have {} processors: give 1 to {MAX_CPUS}",
                self.cpus
            ));
        }
        // QEMU 7.2 does not finish booting such a guest.
        if self.cpus > 1 && self.mips.is_fixed() {
            return Err(
                "a fixed rate needs a guest with one processor: give --cpus 1 or --mips host"
                    .into(),
            );
        }
        if self.memory < ByteSize::mib(16) {
            return Err(format!(
                "{} bytes are too few for a guest's memory: give a size with its unit, such as 256M",
                self.memory.0
            ));
        }
        Ok(())
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Changes with the plan, and with the size or date of any file that goes into its guest.
    /// `drowse` is the path of that program.
    pub fn fingerprint(&self, drowse: &Path) -> u64 {
        let mut hasher = DefaultHasher::new();
        (&self.name, self.settings(!self.options.untrained), self.disk_size).hash(&mut hasher);
        let mut inputs = Root::default();
        match &self.subject {
            Subject::Workload(workload) => workload.hash_files(&mut hasher),
            Subject::Image { path, .. } => drop(inputs.add_path(path, path)),
        }
        // What cannot be read fails the run, and so leaves no result.
        self.options.data.iter().for_each(|path| drop(inputs.add_path(path, path)));
        inputs.hash_stamps(&mut hasher);
        if let Ok(guest) = self.guest(Stage::Measured, drowse) {
            guest.root.hash_stamps(&mut hasher);
            self.machine.system_image().hash(&mut hasher);
        }
        hasher.finish()
    }

    /// When a guest on the virtual clock first boots, in seconds since 1970. An image's files must
    /// not lie in its future, nor a system disk's, so it boots at the midnight after their last change.
    pub(super) fn date(&self) -> u64 {
        let image = match &self.subject {
            Subject::Image { path, .. } => Some(path.clone()),
            Subject::Workload(_) => self.machine.system_image(),
        };
        let file = image.and_then(|path| path.metadata().ok());
        let changed = file.map_or(0, |file| file.mtime().max(0) as u64);
        date::BOOT.max(changed.next_multiple_of(date::DAY))
    }

    /// Only hints and an NVCache can carry a lesson from one boot to the next.
    pub(super) fn trains(&self, policy: &Policy) -> bool {
        matches!(&self.subject, Subject::Workload(workload) if workload.has(TRAIN))
            && !self.options.untrained
            && (policy.hints || policy.nvcache.size.0 > 0)
    }

    /// The guest for one boot, without its devices. `drowse` is the path of that program.
    pub(super) fn guest(&self, stage: Stage, drowse: &Path) -> Result<Guest> {
        let guest = match &self.subject {
            Subject::Workload(workload) => self.small_guest(workload, stage, drowse)?,
            Subject::Image { .. } => Guest::from_disk(),
        };
        Ok(guest
            .memory_mib(self.memory.0 >> 20)
            .cpus(self.cpus)
            .bus(self.options.bus)
            .speed(self.speed)
            .mips(self.mips)
            .qemu_args(&self.options.qemu_args)
            .deadline(self.deadline()))
    }

    fn small_guest(&self, workload: &Workload, stage: Stage, drowse: &Path) -> Result<Guest> {
        let definition = &workload.definition;
        // The host finds the guest's memory before the boot, and not in the middle of a read.
        let prealloc = (self.clock == Clock::Wall).then_some("-mem-prealloc");
        let mut guest =
            self.machine.guest(&self.driver(stage), self.options.bus)?.qemu_args(prealloc);
        let root = &mut guest.root;
        root.add_bytes("/drowse/umount.sh", include_str!("umount.sh"));
        workload.add_to(root, &self.machine.place(GUEST_WORKLOADS.as_ref()));
        if !self.machine.is_full_system() {
            workload.add_interpreters(root)?;
        }
        root.add_bytes("/usr/local/bin/drowse-lab", GUEST_TOOL);
        // The tool was linked as this program was.
        root.add_libraries_of(drowse)?;
        if !self.options.no_agent {
            let beside = host::find(&drowse.with_file_name(AGENT));
            // Under that name, a program built on the drowse library is the agent.
            let agent = beside.or_else(|| host::find(AGENT.as_ref())).unwrap_or(drowse.into());
            // At its path on the host, it would make a run depend on where drowse is installed.
            root.add_path(&agent, &Path::new("/usr/local/bin").join(AGENT))?;
            root.add_libraries_of(&agent)?;
        }
        for program in definition.programs.iter().chain(&self.options.programs) {
            root.add_program(program)?;
        }
        for path in definition.files.iter().chain(&self.options.files) {
            let absolute = std::path::absolute(path).doing("read", path)?;
            root.add_path(path, &self.machine.place(&absolute))?;
        }
        Ok(definition.modules.iter().fold(guest, Guest::module))
    }

    /// The script that the guest boots into: this plan's settings, then `driver.sh`.
    fn driver(&self, stage: Stage) -> String {
        let flag = |on: bool| String::from(if on { "1" } else { "" });
        let limit = self.options.duration.filter(|_| stage == Stage::Measured);
        let folder = format!("{GUEST_WORKLOADS}/{}", self.name);
        let own = [
            ("WORKLOAD", folder.clone()),
            (
                "DROWSE_DISK",
                if self.options.bus == Bus::Sata { "/dev/sda" } else { "/dev/vda" }.into(),
            ),
            ("DROWSE_AGENT", flag(!self.options.no_agent)),
            ("DROWSE_HOSTS", self.machine.agent_hosts()),
            ("DROWSE_TRAINING", flag(stage == Stage::Training)),
            ("DROWSE_SCRIPT", if stage == Stage::Training { TRAIN } else { RUN }.into()),
            (
                "DROWSE_LIMIT_S",
                limit.map(|time| time.as_secs_f64().to_string()).unwrap_or_default(),
            ),
        ];
        let params = self.params.iter().map(|(name, value)| (name.as_str(), value.clone()));
        let exports = params
            .chain(own)
            .map(|(name, value)| format!("export {name}={}\n", host::quote(&value)));
        let agent_args: Vec<_> = self
            .agent_args
            .iter()
            .map(|arg| host::quote(&arg.replace("$WORKLOAD", &folder)))
            .collect();
        format!(
            "{}set -- {}\n{}",
            exports.collect::<String>(),
            agent_args.join(" "),
            include_str!("driver.sh")
        )
    }

    pub(super) fn deadline(&self) -> Duration {
        let generous = self.expected.map_or(Nanos::from_secs(24 * 3600), |expected| {
            Nanos::from_secs_f64(600.0 + 5.0 * expected.as_secs_f64() / self.speed.min(1.0))
        });
        Duration::from_nanos(self.options.timeout.unwrap_or(generous).0)
    }

    /// What someone else needs in order to run the same thing.
    pub(super) fn settings(&self, trained: bool) -> BTreeMap<String, String> {
        let options = &self.options;
        let paths = |paths: &[PathBuf]| {
            paths.iter().map(|path| path.display().to_string()).collect::<Vec<_>>().join(" ")
        };
        let mut settings = vec![
            ("clock", self.clock.name().into()),
            ("speed", self.speed.to_string()),
            ("mips", self.mips.to_string()),
            ("memory", self.memory.to_string()),
            ("cpus", self.cpus.to_string()),
            ("bus", options.bus.to_string()),
            ("duration", options.duration.map(|time| time.to_string()).unwrap_or_default()),
            ("qemu_args", options.qemu_args.join(" ")),
        ];
        match &self.subject {
            Subject::Image { path, .. } => settings.push(("image", path.display().to_string())),
            Subject::Workload(_) => settings.extend([
                ("size", options.size.name().into()),
                ("agent", (!options.no_agent).to_string()),
                ("agent_args", self.agent_args.join(" ")),
                ("trained", trained.to_string()),
                ("programs", paths(&options.programs)),
                ("data", paths(&options.data)),
                ("files", paths(&options.files)),
            ]),
        }
        if let Subject::Workload(_) = self.subject {
            settings.extend(self.machine.settings());
        }
        let set = settings.into_iter().filter(|(_, value)| !value.is_empty());
        let params =
            self.params.iter().map(|(name, value)| (format!("param.{name}"), value.clone()));
        set.map(|(name, value)| (name.into(), value)).chain(params).collect()
    }
}
