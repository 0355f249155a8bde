//! Picks kernel modules and puts them in an order that `insmod` can load.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::path::{Path, PathBuf};

use crate::error::Doing;
use crate::{Error, Result, host};

pub(super) struct Module {
    pub(super) name: String,
    pub(super) code: Vec<u8>,
}

/// The modules `names` under `dir`, unpacked, each after those it depends on. Built-in ones are
/// left out.
pub(super) fn in_load_order(dir: &Path, names: &[&str]) -> Result<Vec<Module>> {
    let built_in = fs::read_to_string(dir.join("modules.builtin")).doing("read", dir)?;
    let mut picker = Picker {
        files: HashMap::new(),
        present: built_in.lines().map(|line| name_of(line.as_ref())).collect(),
        order: Vec::new(),
    };
    picker.index(&dir.join("kernel"))?;
    names.iter().try_for_each(|name| picker.pick(name))?;
    Ok(picker.order)
}

struct Picker {
    files: HashMap<String, PathBuf>,
    present: HashSet<String>,
    order: Vec<Module>,
}

impl Picker {
    fn index(&mut self, dir: &Path) -> Result<()> {
        for entry in fs::read_dir(dir).doing("list", dir)?.flatten() {
            if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                self.index(&entry.path())?;
            } else {
                self.files.insert(name_of(&entry.path()), entry.path());
            }
        }
        Ok(())
    }

    fn pick(&mut self, name: &str) -> Result<()> {
        let name = name.replace('-', "_");
        if !self.present.insert(name.clone()) {
            return Ok(());
        }
        let code = unpack(self.files.get(&name).ok_or_else(|| {
            Error::Invalid(format!("the guest's kernel has no module {name:?}: check its spelling"))
        })?)?;
        dependencies(&code).iter().try_for_each(|name| self.pick(name))?;
        self.order.push(Module { name, code });
        Ok(())
    }
}

fn name_of(file: &Path) -> String {
    file.file_prefix().unwrap_or_default().to_string_lossy().replace('-', "_")
}

fn unpack(file: &Path) -> Result<Vec<u8>> {
    let mut unpacker = match file.extension().and_then(|extension| extension.to_str()) {
        Some("xz") => host::tool("xz", "xz-utils")?,
        Some("zst") => host::tool("zstd", "zstd")?,
        _ => return fs::read(file).doing("read", file),
    };
    host::output(unpacker.arg("-dc").arg(file))
}

/// Reads the `depends=a,b` string of a module's `.modinfo` section.
fn dependencies(code: &[u8]) -> Vec<String> {
    let list = code.split(|&byte| byte == 0).find_map(|text| text.strip_prefix(b"depends="));
    let list = String::from_utf8_lossy(list.unwrap_or_default());
    list.split(',').filter(|name| !name.is_empty()).map(String::from).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn packed_modules_come_after_their_dependencies_and_built_in_ones_not_at_all() {
        let dir = tempfile::tempdir().unwrap();
        let kernel = dir.path().join("kernel");
        fs::create_dir(&kernel).unwrap();
        fs::write(dir.path().join("modules.builtin"), "kernel/fs/inside.ko\n").unwrap();
        for (file, needs, packer) in [("dm-top.ko", "low,inside", "zstd"), ("low.ko", "", "xz")] {
            fs::write(kernel.join(file), format!("code\0depends={needs}\0")).unwrap();
            host::output(host::tool(packer, packer).unwrap().arg(kernel.join(file))).unwrap();
            let _ = fs::remove_file(kernel.join(file));
        }
        let order = in_load_order(dir.path(), &["dm-top", "low"]).unwrap();
        assert_eq!(order.iter().map(|module| &module.name).collect::<Vec<_>>(), ["low", "dm_top"]);
    }
}
