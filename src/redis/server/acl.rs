//! What the caller's ACL lets a command reach. Our commands name no keys, so the server cannot
//! check them for us.

use crate::redis::api::{CallReply, Ctx, KeyUse, Str, StrRef, User, assumed};
use crate::scope::{Glob, Scope};
use crate::syntax::shown;

/// A caller with limits.
pub struct Acl {
    user_name: Str,
    key_use: KeyUse,
    /// A key's patterns alone are not proof: the user must be able to do the same by hand.
    by_hand: Option<[Str; 2]>,
}

/// The rules of one user, as far as ACL GETUSER tells them.
#[derive(Default)]
struct Rules {
    commands: String,
    keys: String,
    all_keys: bool,
    all_databases: bool,
    only_root_rules: bool,
}

impl Rules {
    fn of(ctx: Ctx<'_>, user_name: StrRef<'_>) -> Self {
        let reply = ctx.call(c"ACL", c"GETUSER", &[user_name]);
        let Some(reply) = reply.filter(|reply| reply.field("keys").is_some()) else {
            // ACL is renamed away. Only `~*` lets a user at the empty name and at a random one.
            let names = [&[][..], &ctx.random_seed().to_le_bytes()].map(Str::new);
            let reaches =
                |user: User| names.iter().all(|name| user.may_use(name.borrow(), KeyUse::Delete));
            return Self {
                all_keys: User::named(user_name).is_some_and(reaches),
                all_databases: true,
                ..Self::default()
            };
        };
        let text = |name| {
            reply.field(name).map(|value| String::from_utf8_lossy(value.text()).into_owned())
        };
        Self {
            commands: text("commands").unwrap_or_default(),
            keys: text("keys").unwrap_or_default(),
            all_keys: text("keys").is_some_and(|keys| keys == "~*"),
            all_databases: text("databases").is_none_or(|databases| databases == "alldbs"),
            only_root_rules: reply
                .field("selectors")
                .is_none_or(|list| list.elements().next().is_none()),
        }
    }

    /// On Redis 7.0 a rule such as `-@write` misses our commands, so they count as granted only
    /// to a user who has every command or has them by name.
    fn surely_grant(&self, command: &str) -> bool {
        assumed().has_acl_categories
            || self.commands == "+@all"
            || self.commands.contains(&format!("+{command}"))
    }
}

/// Whose traffic a caller may learn of. Traffic is known only by pattern, so the caller must be
/// able to read every key that the pattern matches, in every database.
pub struct Visibility {
    /// `None` for all keys.
    readable: Option<Vec<Glob>>,
    pub all_databases: bool,
}

impl Visibility {
    pub fn of_caller(ctx: Ctx<'_>) -> Self {
        let Some(user_name) = ctx.user_name() else {
            return Self { readable: None, all_databases: true };
        };
        let rules = Rules::of(ctx, user_name.borrow());
        let patterns = rules.keys.split(' ').filter_map(|rule| {
            let (rights, pattern) = rule.split_once('~')?;
            (rights != "%W").then(|| Glob::new(pattern.as_bytes()).ok())?
        });
        Self {
            readable: (!rules.all_keys).then(|| patterns.collect()),
            all_databases: rules.all_databases,
        }
    }

    /// `None` stands for every key.
    pub fn covers(&self, pattern: Option<&Glob>) -> bool {
        let covers = |readable: &Vec<Glob>| readable.iter().any(|own| own.covers(pattern));
        self.all_databases && self.readable.as_ref().is_none_or(covers)
    }
}

impl Acl {
    /// `None` for a caller with no limits.
    pub fn for_caller(
        ctx: Ctx<'_>,
        key_use: KeyUse,
        scope: &Scope,
    ) -> Result<Option<Self>, String> {
        let Some(user_name) = ctx.user_name() else { return Ok(None) };
        let rules = Rules::of(ctx, user_name.borrow());
        if !rules.all_databases && scope.space != Some(ctx.selected_db()) {
            return Err(
                "NOPERM a user who is limited to some databases must SELECT one, and not use DB"
                    .into(),
            );
        }
        let by_hand = match key_use {
            KeyUse::Delete if !(rules.only_root_rules && rules.surely_grant("approx.evict")) => {
                Some(["DEL", ""])
            }
            KeyUse::Read if !rules.only_root_rules => Some(["MEMORY", "USAGE"]),
            _ => None,
        };
        let by_hand = by_hand.map(|words| words.map(|word| Str::new(word.as_bytes())));
        Ok(Some(Self { user_name, key_use, by_hand }))
    }

    /// Budgets and protections reach every user's keys.
    pub fn require_admin(ctx: Ctx<'_>, command: &str) -> Result<(), String> {
        let Some(user_name) = ctx.user_name() else { return Ok(()) };
        let rules = Rules::of(ctx, user_name.borrow());
        if rules.all_keys
            && rules.all_databases
            && (rules.surely_grant(command) || may_configure(user_name.borrow()))
        {
            return Ok(());
        }
        Err(format!(
            "NOPERM {} is for administrators with access to all keys (~*)",
            command.to_uppercase()
        ))
    }

    /// For a subcommand that changes what others see, of a command that only reads.
    pub fn require_configurer(ctx: Ctx<'_>, command: &str) -> Result<(), String> {
        match ctx.user_name().is_none_or(|user_name| may_configure(user_name.borrow())) {
            true => Self::require_admin(ctx, command),
            false => Err(format!("NOPERM {command} is for users who may run CONFIG SET")),
        }
    }

    /// For one slice: the user's rules can change between two.
    pub fn open(&self) -> OpenAcl<'_> {
        OpenAcl { acl: self, user: User::named(self.user_name.borrow()) }
    }
}

fn may_configure(user_name: StrRef<'_>) -> bool {
    let words = ["CONFIG", "SET", "approx.budgets", ""].map(|word| Str::new(word.as_bytes()));
    User::named(user_name).is_some_and(|user| user.may_run(&mut words.each_ref().map(Str::borrow)))
}

pub struct OpenAcl<'a> {
    acl: &'a Acl,
    user: Option<User>,
}

impl OpenAcl<'_> {
    /// Whether the user could run DUMP on each of these keys that it may reach.
    pub fn may_dump(&self, names: &[&[u8]]) -> bool {
        let command = Str::new(b"DUMP");
        names.iter().map(|name| Str::new(name)).all(|name| {
            let may_run = |user: &User| user.may_run(&mut [command.borrow(), name.borrow()]);
            !self.admits(name.borrow()) || self.user.as_ref().is_some_and(may_run)
        })
    }

    #[inline]
    pub fn admits(&self, key: StrRef<'_>) -> bool {
        self.user.as_ref().is_some_and(|user| {
            user.may_use(key, self.acl.key_use)
                && self.acl.by_hand.as_ref().is_none_or(|[command, subcommand]| {
                    match self.acl.key_use {
                        KeyUse::Delete => user.may_run(&mut [command.borrow(), key]),
                        KeyUse::Read => {
                            user.may_run(&mut [command.borrow(), subcommand.borrow(), key])
                        }
                    }
                })
        })
    }
}

/// Redis keeps such a rule after an unload, and crashes when it next describes the user.
pub fn require_no_rule_names_our_commands(ctx: Ctx<'_>) -> Result<(), String> {
    let Some(users) = ctx.call(c"ACL", c"USERS", &[]) else { return Ok(()) };
    for user in users.elements() {
        let rules = ctx.call(c"ACL", c"GETUSER", &[Str::new(user.text()).borrow()]);
        let selectors = rules.as_ref().and_then(|rules| rules.field("selectors"));
        let names_ours = |rules: &CallReply<'_>| {
            let commands = rules.field("commands");
            commands.is_some_and(|commands| {
                commands
                    .text()
                    .split(|&byte| byte == b' ')
                    .any(|rule| rule.get(1..8) == Some(b"approx."))
            })
        };
        if rules.iter().any(names_ours)
            || selectors.iter().flat_map(CallReply::elements).any(|selector| names_ours(&selector))
        {
            return Err(format!(
                "the ACL of the user {} names an APPROX command; remove that rule first",
                shown(user.text())
            ));
        }
    }
    Ok(())
}
