//! APPROX.UNSAVED: what a restart would undo, and whether CONFIG REWRITE is safe.
//!
//! The tool may run on another machine, so only the module can read the server's config file.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::redis::api::{Ctx, Reply, ServerInfo, text};
use crate::scope::Glob;
use crate::syntax::config_file::{Line, Origins, Values, parse_config_line};

/// For the file and those that it includes, together.
const MAX_FILES: usize = 64;
const MAX_BYTES: u64 = 32 << 20;

#[derive(Default)]
struct ConfigFile {
    values: Values,
    /// The modules that the file itself loads, and those that its included files do.
    modules: Vec<Vec<u8>>,
    included_modules: Vec<Vec<u8>>,
    files_read: usize,
    bytes_read: u64,
}

impl ConfigFile {
    /// `None` if any part cannot be read. A server without a file has an empty one.
    fn of(path: Option<&Path>) -> Option<Self> {
        let mut file = Self::default();
        path.map_or(Some(()), |path| file.read(path)).map(|()| file)
    }

    fn read(&mut self, path: &Path) -> Option<()> {
        // Opening a pipe could block the server.
        let metadata = fs::metadata(path).ok().filter(fs::Metadata::is_file)?;
        let is_included = self.files_read > 0;
        (self.files_read, self.bytes_read) =
            (self.files_read + 1, self.bytes_read + metadata.len());
        (self.files_read <= MAX_FILES && self.bytes_read <= MAX_BYTES).then_some(())?;
        for line in fs::read(path).ok()?.split(|&byte| byte == b'\n').filter_map(parse_config_line)
        {
            match line {
                Line::Value(name, value) => drop(self.values.insert(name, value)),
                Line::LoadModule(module) if is_included => self.included_modules.push(module),
                Line::LoadModule(module) => self.modules.push(module),
                Line::Include(pattern) => {
                    let paths = expanded(Path::new(OsStr::from_bytes(&pattern)))?;
                    paths.iter().try_for_each(|path| self.read(path))?;
                }
            }
        }
        Some(())
    }
}

/// The files that an `include` names, which may have wildcards in its last part.
fn expanded(pattern: &Path) -> Option<Vec<PathBuf>> {
    let name = pattern.file_name()?.as_bytes();
    if !name.iter().any(|byte| b"*?[".contains(byte)) {
        return Some(vec![pattern.into()]);
    }
    let (glob, entries) = (Glob::new(name).ok()?, fs::read_dir(pattern.parent()?).ok()?);
    let matching = entries.flatten().filter(|entry| glob.matches(entry.file_name().as_bytes()));
    let mut paths: Vec<_> = matching.take(MAX_FILES).map(|entry| entry.path()).collect();
    paths.sort();
    Some(paths)
}

pub struct Startup {
    path: Option<PathBuf>,
    /// `None` if the file could not be read.
    origins: Option<Origins>,
    /// The module came from MODULE LOAD, so no argument loads it.
    was_loaded_by_client: bool,
}

impl Startup {
    /// Call it as the module is loaded.
    pub fn new(defaults: Values, running: &Values, was_loaded_by_client: bool) -> Self {
        let server = ServerInfo::section(c"server");
        let path = server.text(c"config_file").filter(|path| !path.is_empty()).map(PathBuf::from);
        let file = ConfigFile::of(path.as_deref());
        let origins = file.map(|file| {
            let mut origins = Origins::new(defaults, &file.values, running);
            origins.arguments.retain(|_, _| !was_loaded_by_client);
            origins
        });
        Self { path, origins, was_loaded_by_client }
    }

    pub fn reply(&self, ctx: Ctx<'_>, running: &Values) -> Reply {
        let known = ConfigFile::of(self.path.as_deref()).zip(self.origins.as_ref());
        let modules = loaded_modules(ctx);
        let is_named = |file: &ConfigFile, path: &Vec<u8>| file.modules.contains(path);
        let rewrite = match (&known, &modules) {
            _ if self.path.is_none() => "no_file",
            (Some((file, _)), Some(modules)) => {
                let is_safe = |(is_own, path): &(bool, Vec<u8>)| {
                    let is_new = self.was_loaded_by_client && !file.included_modules.contains(path);
                    is_named(file, path) || *is_own && is_new
                };
                if modules.iter().all(is_safe) { "safe" } else { "repeats_loadmodule" }
            }
            _ => "unknown",
        };
        let loads_module = !self.was_loaded_by_client
            || known.iter().zip(&modules).any(|((file, _), modules)| {
                modules.iter().any(|(is_own, path)| *is_own && is_named(file, path))
            });
        let changed = known.iter().flat_map(|(file, origins)| {
            origins.changed_by_restart(&file.values, running).into_iter().map(|(name, after)| {
                Reply::Map(vec![
                    ("name", text(&name)),
                    ("value", text(&running[&name])),
                    ("after_restart", text(&after)),
                    ("is_argument", Reply::Integer(origins.arguments.contains_key(&name).into())),
                ])
            })
        });
        Reply::Map(vec![
            ("rewrite", text(rewrite)),
            ("loads_module", Reply::Integer(loads_module.into())),
            ("settings", Reply::Array(changed.collect())),
        ])
    }
}

/// The path of each module that CONFIG REWRITE would write a line for, and whether it is this one.
fn loaded_modules(ctx: Ctx<'_>) -> Option<Vec<(bool, Vec<u8>)>> {
    let list = ctx.call(c"MODULE", c"LIST", &[]).filter(|list| !list.is_error())?;
    let modules = list.elements().filter_map(|module| {
        let (name, path) = (module.field("name")?, module.field("path")?);
        // One that is built in has no path, or its own name as one.
        let is_built_in = path.text().is_empty() || path.text() == name.text();
        (!is_built_in).then(|| (name.text() == b"approx", path.text().to_vec()))
    });
    Some(modules.collect())
}
