//! The live settings. They sit apart from the module's state, so that CONFIG always works.

use crate::redis::api::Global;
use crate::syntax::Settings;

/// With whether they have been edited since the module last took them up.
static SETTINGS: Global<(Settings, bool)> = Global::empty();

pub fn install(settings: Option<Settings>) {
    SETTINGS.replace(settings.map(|settings| (settings, true)));
}

pub fn read<T>(action: impl FnOnce(&Settings) -> T) -> T {
    SETTINGS.with(|(settings, _)| action(settings)).expect("settings exist while loaded")
}

pub fn edit<T>(action: impl FnOnce(&mut Settings) -> T) -> T {
    let edited = SETTINGS.with(|(settings, edited)| {
        *edited = true;
        action(settings)
    });
    edited.expect("settings exist while loaded")
}

pub fn take_edited() -> bool {
    SETTINGS.with(|(_, edited)| std::mem::take(edited)).unwrap_or(false)
}
