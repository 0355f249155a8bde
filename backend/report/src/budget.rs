//! Limits that a report must keep to.

use crate::model::SAME_LENGTH_SHARE;
use crate::{Report, Span, ratio};

const MAX_PHASES_NAMED: usize = 20;

/// Something about a run that can be given a limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Measure {
    SpinUps,
    SpinUpsPerDay,
    EnergyJ,
    MeanWatts,
    /// From 0 to 1. The only measure whose limit is a minimum.
    StandbyShare,
    WakeDelayS,
    MeanLatencyS,
    P99LatencyS,
    MaxLatencyS,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Limit {
    Fixed(f64),
    /// At most this much worse than in the earlier report.
    WorseBy(f64),
    /// At most this share of the earlier report's figure worse.
    WorseByShare(f64),
}

#[derive(Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum BudgetError {
    #[error("it covers no time, so it proves nothing: check that the VM connected")]
    Empty,
    #[error("it has no phase {0:?}; its phases are {1:?}: set marks with `drowse ctl mark`")]
    NoPhase(String, Vec<String>),
    #[error("latency is kept for the whole run only: check it without --phase")]
    PhaseLatency,
    #[error("a budget on a change needs an earlier report: give it with --against")]
    NoEarlier,
}

/// How one budget came out.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Verdict {
    pub measure: Measure,
    pub value: f64,
    pub limit: f64,
    /// What the limit was derived from, if it is on a change.
    pub earlier: Option<f64>,
}

impl Verdict {
    pub fn is_met(&self) -> bool {
        // Sums of the same terms in another order differ in their last digits.
        self.measure.direction() * (self.value - self.limit) <= 1e-9 * self.limit.abs()
    }
}

/// A report, or all its phases of one name, ready to be judged.
#[derive(Clone, Copy, Debug)]
pub struct Judged<'a> {
    pub report: &'a Report,
    pub phase: Option<&'a str>,
    span: Span,
}

impl<'a> Judged<'a> {
    pub fn new(report: &'a Report, phase: Option<&'a str>) -> Result<Self, BudgetError> {
        let span = match phase {
            None => report.span(),
            Some(name) => {
                let named = report.phases.iter().filter(|phase| phase.name == name);
                named.map(|phase| phase.span).reduce(Span::plus).ok_or_else(|| {
                    let names = report.phases.iter().map(|phase| phase.name.clone());
                    BudgetError::NoPhase(name.into(), names.take(MAX_PHASES_NAMED).collect())
                })?
            }
        };
        if span.duration_s > 0.0 {
            Ok(Self { report, phase, span })
        } else {
            Err(BudgetError::Empty)
        }
    }

    pub fn judge(
        &self,
        measure: Measure,
        limit: Limit,
        earlier: Option<&Self>,
    ) -> Result<Verdict, BudgetError> {
        let before = || {
            let earlier = earlier.ok_or(BudgetError::NoEarlier)?;
            let grows =
                matches!(measure, Measure::SpinUps | Measure::EnergyJ | Measure::WakeDelayS);
            Ok(earlier.value(measure)? * self.scale_for(earlier).filter(|_| grows).unwrap_or(1.0))
        };
        let (earlier, limit) = match limit {
            Limit::Fixed(limit) => (None, limit),
            Limit::WorseBy(amount) => (Some(before()?), before()? + measure.direction() * amount),
            Limit::WorseByShare(share) => {
                (Some(before()?), before()? * (1.0 + measure.direction() * share))
            }
        };
        Ok(Verdict { measure, value: self.value(measure)?, limit, earlier })
    }

    /// The factor that brings `earlier`'s totals to this one's length, if they did not do the same job.
    pub fn scale_for(&self, earlier: &Self) -> Option<f64> {
        let scale = ratio(self.span.duration_s, earlier.span.duration_s);
        let has_same_workload = self.report.workload.is_some() && earlier.report.workload.is_some();
        let is_comparable = if self.phase.is_none() || has_same_workload {
            self.report.is_comparable_to(earlier.report)
        } else {
            (scale - 1.0).abs() <= SAME_LENGTH_SHARE
        };
        (!is_comparable).then_some(scale)
    }

    /// Whether the instant `at_s` is in what is being judged.
    pub fn covers(&self, at_s: f64) -> bool {
        self.phase.is_none_or(|name| {
            let phase = self.report.phases.iter().rfind(|phase| phase.start_s <= at_s);
            phase.is_some_and(|phase| phase.name == name)
        })
    }

    fn value(&self, measure: Measure) -> Result<f64, BudgetError> {
        let (span, latency_ms) = (&self.span, &self.report.latency_ms);
        let whole_run_ms =
            |ms: f64| self.phase.map_or(Ok(ms / 1e3), |_| Err(BudgetError::PhaseLatency));
        Ok(match measure {
            Measure::SpinUps => span.spin_ups as f64,
            Measure::SpinUpsPerDay => span.per_day(span.spin_ups as f64),
            Measure::EnergyJ => span.energy_j.total,
            Measure::MeanWatts => span.mean_watts(),
            Measure::StandbyShare => span.standby_share(),
            Measure::WakeDelayS => span.wake_delay_s,
            Measure::MeanLatencyS => whole_run_ms(latency_ms.mean)?,
            Measure::P99LatencyS => whole_run_ms(latency_ms.p99)?,
            Measure::MaxLatencyS => whole_run_ms(latency_ms.max)?,
        })
    }
}

impl Measure {
    /// The sign of a change for the worse.
    fn direction(self) -> f64 {
        if self == Self::StandbyShare { -1.0 } else { 1.0 }
    }
}
