//! How one set of policy options applies to a list of presets.

use drowse_engine::{Policy, Preset};

use crate::Usage;
use crate::policy::PolicyArgs;

/// In a list, the baseline is the reference and so stays as it is: giving it the others' cache
/// would charge it for that memory. A cache size goes to the presets that have such a cache or, if
/// none has, to all but the baseline.
pub(super) fn choose(args: &PolicyArgs, presets: &[Preset]) -> anyhow::Result<Vec<Policy>> {
    if presets.len() <= 1 {
        return Ok(vec![live(args, presets.first().copied())?]);
    }
    let lacks = |preset: Preset, size: fn(Policy) -> u64| {
        size(preset.policy()) == 0 && presets.iter().any(|other| size(other.policy()) > 0)
    };
    let mut policies: Vec<Policy> = Vec::new();
    for &preset in presets {
        if policies.iter().any(|policy| policy.preset == preset) {
            return Err(Usage(format!(
                "--policy names {preset} twice: to repeat a run, use --repeat"
            ))
            .into());
        }
        let mut args = args.clone();
        args.cache.take_if(|_| lacks(preset, |policy| policy.cache.0));
        args.nvcache_size.take_if(|_| lacks(preset, |policy| policy.nvcache.size.0));
        if preset == Preset::Baseline {
            args = PolicyArgs { disk: args.disk, ..PolicyArgs::default() };
        }
        policies.push(live(&args, Some(preset))?);
    }
    Ok(policies)
}

fn live(args: &PolicyArgs, preset: Option<Preset>) -> anyhow::Result<Policy> {
    let config = args.config(preset)?;
    config.check_live().map_err(|error| Usage(error.to_string()))?;
    Ok(config.policy)
}

#[cfg(test)]
mod tests {
    use drowse_powermodel::ByteSize;

    use super::*;

    /// The MiB of RAM and flash that each preset gets from `--cache 32M --nvcache-size 64M`.
    fn sizes(presets: &[Preset]) -> Vec<(u64, u64)> {
        let (cache, nvcache_size) = (Some(ByteSize::mib(32)), Some(ByteSize::mib(64)));
        let policies =
            choose(&PolicyArgs { cache, nvcache_size, ..PolicyArgs::default() }, presets);
        policies
            .unwrap()
            .iter()
            .map(|policy| (policy.cache.0 >> 20, policy.nvcache.size.0 >> 20))
            .collect()
    }

    #[test]
    fn a_size_goes_to_the_presets_that_have_that_cache() {
        let presets = [Preset::Baseline, Preset::Bursty, Preset::Nvcache];
        assert_eq!(sizes(&presets), [(0, 0), (32, 0), (0, 64)]);
    }

    #[test]
    fn a_cache_that_no_preset_has_is_added_to_all_but_the_baseline() {
        assert_eq!(sizes(&[Preset::Baseline, Preset::Bursty]), [(0, 0), (32, 64)]);
    }

    #[test]
    fn the_baseline_alone_takes_every_option() {
        assert_eq!(sizes(&[Preset::Baseline]), [(32, 64)]);
    }
}
