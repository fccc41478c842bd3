//! One row of the table of directives, and the macro that turns the rows into the `NodeConfig` struct.

use std::sync::LazyLock;

use super::NodeConfig;
use super::syntax::{Field, Syntax, Word};
use crate::base::words;

/// Whether a directive has an effect, and when it may change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// Works, and `CONFIG SET` may change it.
    Live,
    /// Works, and `CONFIG SET` may change it only under `enable-protected-configs`.
    Protected,
    /// Works, and is read once at start.
    Fixed,
    /// Has no meaning here. Accepted, remembered and shown.
    Ignored,
    /// Unsupported, and unsafe to ignore. Accepted only at its default.
    Refused,
}

/// A directive's names and its access to its field of [`NodeConfig`].
pub struct Directive {
    name: String,
    aliases: &'static [&'static str],
    pub mode: Mode,
    default: &'static str,
    field: Box<dyn Field>,
    /// Keeps a field of [`Config`](super::Config) in step with the wider one that has taken its place.
    narrow: fn(&mut NodeConfig),
}

static DIRECTIVES: LazyLock<Vec<Directive>> = LazyLock::new(super::table::rows);

static DEFAULTS: LazyLock<NodeConfig> = LazyLock::new(|| {
    let mut config = NodeConfig::blank();
    for directive in Directive::table() {
        directive.parse(&mut config, &[directive.default.into()]).expect("the table's defaults are valid");
    }
    config
});

impl Default for NodeConfig {
    fn default() -> NodeConfig {
        DEFAULTS.clone()
    }
}

impl Directive {
    /// Every directive that a node knows.
    pub fn table() -> &'static [Directive] {
        &DIRECTIVES
    }

    /// Looks up a name or an alias, in either case.
    pub fn named(name: &[u8]) -> Option<&'static Directive> {
        Self::table().iter().find(|row| row.is_named(name))
    }

    pub(super) fn is_named(&self, name: &[u8]) -> bool {
        self.names().any(|known| known.as_bytes().eq_ignore_ascii_case(name))
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// The name, then the aliases.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        std::iter::once(self.name()).chain(self.aliases.iter().copied())
    }

    /// Whether the value must stay out of logs.
    pub fn is_secret(&self) -> bool {
        self.field.is_secret()
    }

    /// The value as `CONFIG GET` shows it.
    pub fn value(&self, config: &NodeConfig) -> Vec<u8> {
        self.field.show(config)
    }

    pub(super) fn has_default(&self, config: &NodeConfig) -> bool {
        self.value(config) == self.value(&DEFAULTS)
    }

    /// The lines of a file that give the current value.
    pub(super) fn plain_lines(&self, config: &NodeConfig) -> Vec<String> {
        self.field.lines(config).iter().map(|value| format!("{} {value}", self.name)).collect()
    }

    /// Sets the value from the words after the name.
    pub(super) fn assign(&self, config: &mut NodeConfig, words: &[Word]) -> Result<(), String> {
        self.parse(config, words)?;
        if self.mode == Mode::Refused && !self.has_default(config) {
            return Err(format!(
                "Ringshard supports only the default, {}",
                words::quote(self.default.as_bytes())
            ));
        }
        Ok(())
    }

    fn parse(&self, config: &mut NodeConfig, words: &[Word]) -> Result<(), String> {
        self.field.parse(config, words).map(|()| (self.narrow)(config))
    }

    pub(super) fn narrowing(self, narrow: fn(&mut NodeConfig)) -> Directive {
        Directive { narrow, ..self }
    }

    pub(super) fn new<T: 'static>(
        mode: Mode,
        field_name: &str,
        aliases: &'static [&'static str],
        default: &'static str,
        syntax: impl Syntax<T>,
        read: fn(&NodeConfig) -> &T,
        write: fn(&mut NodeConfig) -> &mut T,
    ) -> Directive {
        let field = Box::new(super::syntax::TypedField { syntax, read, write });
        Directive { name: field_name.replace('_', "-"), aliases, mode, default, field, narrow: |_| {} }
    }
}

/// Declares `Config`, `NodeConfig` and `rows()` from rows of `Mode field | "alias": Type = "default", Syntax;`.
macro_rules! directives {
    (
        released {$(
            $(#[$doc:meta])* $mode:ident $field:ident $(| $alias:literal)*: $type:ty = $default:literal, $syntax:expr;
        )*}
        widened {$(
            $wide_mode:ident $narrow:ident: $narrow_type:ty =>
                $wide:ident: $wide_type:ty = $wide_default:literal, $wide_syntax:expr;
        )*}
        added {$(
            $(#[$new_doc:meta])* $new_mode:ident $new:ident $(| $new_alias:literal)*:
                $new_type:ty = $new_default:literal, $new_syntax:expr;
        )*}
    ) => {
        /// The settings of the first release. A field is its directive's name with `_` for `-`.
        ///
        /// Programs may build this with a literal, so it gains no fields: those go to [`NodeConfig`].
        #[derive(Clone)]
        pub struct Config {
            $($(#[$doc])* pub $field: $type,)*
            $(pub $narrow: $narrow_type,)*
            pub source: Source,
        }

        /// Every setting of a node: its own fields, and by `Deref` those of [`Config`].
        #[derive(Clone)]
        pub struct NodeConfig {
            pub(super) released: Config,
            $(pub(crate) $wide: $wide_type,)*
            $($(#[$new_doc])* pub(crate) $new: $new_type,)*
        }

        /// So many of the first rows have a field in [`Config`].
        pub(super) const RELEASED_ROWS: usize = [$(stringify!($field),)* $(stringify!($narrow)),*].len();

        impl NodeConfig {
            pub(super) fn blank() -> NodeConfig {
                let released = Config {
                    $($field: Default::default(),)*
                    $($narrow: Default::default(),)*
                    source: Source::default(),
                };
                NodeConfig { released, $($wide: Default::default(),)* $($new: Default::default()),* }
            }
        }

        impl From<Config> for NodeConfig {
            fn from(released: Config) -> NodeConfig {
                NodeConfig { $($wide: Widens::widen(&released.$narrow),)* released, ..NodeConfig::default() }
            }
        }

        pub(super) fn rows() -> Vec<Directive> {
            vec![
                $(Directive::new::<$type>(
                    Mode::$mode,
                    stringify!($field),
                    &[$($alias),*],
                    $default,
                    $syntax,
                    |config| &config.released.$field,
                    |config| &mut config.released.$field,
                ),)*
                $(Directive::new::<$wide_type>(
                    Mode::$wide_mode,
                    stringify!($narrow),
                    &[],
                    $wide_default,
                    $wide_syntax,
                    |config| &config.$wide,
                    |config| &mut config.$wide,
                ).narrowing(|config| config.released.$narrow = config.$wide.narrow()),)*
                $(Directive::new::<$new_type>(
                    Mode::$new_mode,
                    stringify!($new),
                    &[$($new_alias),*],
                    $new_default,
                    $new_syntax,
                    |config| &config.$new,
                    |config| &mut config.$new,
                ),)*
            ]
        }
    };
}
pub(super) use directives;
