//! The profiles that ship with drowse. A new one is a file in `profiles/` and a row here.

/// The first is the default.
pub(super) const BUILT_IN: &[(&str, &str)] =
    &[("dk23da", include_str!("../../profiles/dk23da.toml"))];
