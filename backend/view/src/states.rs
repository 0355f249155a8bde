//! What each of a profile's states is, whatever the profile calls it, for drawing.

use drowse_powermodel::Levels;
use drowse_report::text::printable;
use drowse_report::{Report, ratio};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Depth {
    Active,
    Ready,
    /// How many parked states are shallower.
    Parked(usize),
    Standby,
    Parking,
    Unparking,
    SpinningDown,
    SpinningUp,
}

#[derive(Clone, Debug)]
pub struct State {
    pub name: String,
    pub depth: Depth,
    pub watts: f64,
}

impl State {
    pub fn label(&self) -> String {
        printable(&self.name.replace('_', " "))
    }
}

/// In the order of the timeline's state numbers. A report without a usable profile is taken to
/// have the standard states.
pub fn of(report: &Report) -> Vec<State> {
    let profile = report.run.config.as_ref().map(|config| &config.profile);
    let profile = profile.filter(|profile| profile.check().is_ok()).cloned();
    let levels = Levels::new(&profile.unwrap_or_default());
    let active = |name: &String| State {
        name: name.clone(),
        depth: Depth::Active,
        watts: levels.active_power().0,
    };
    let mut states: Vec<_> = levels.names().iter().map(active).collect();
    for (index, level) in levels.all().iter().enumerate() {
        let [resting, entering, leaving] = match index {
            0 => [Depth::Ready; 3],
            _ if index == levels.standby_index() => {
                [Depth::Standby, Depth::SpinningDown, Depth::SpinningUp]
            }
            _ => [Depth::Parked(index - 1), Depth::Parking, Depth::Unparking],
        };
        let steps = [(level.enter, entering), (level.leave, leaving)];
        let steps = steps.map(|(step, depth)| {
            (step.state, depth, ratio(step.energy.0, step.time.as_secs_f64()))
        });
        for (id, depth, watts) in steps.into_iter().chain([(level.state, resting, level.power.0)]) {
            let state = &mut states[usize::from(id.0)];
            (state.depth, state.watts) = (depth, watts);
        }
    }
    states
}
