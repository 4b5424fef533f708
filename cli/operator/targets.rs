//! NODES on the command line: a name, a list, a pattern, `--all` and `--label`.
//!
//! A command flattens [`Targets`] into its arguments, or [`AnyTargets`] if naming none means all. One
//! whose nodes are not its first word flattens a [`Filter`] and hands it that word.

use chela_operator::nodes::{self, Selected, Selection};
use chela_operator::{Error, Session, fleet, mistakes};
use chela_protocol::labels;
use chela_protocol::methods::NodeInfo;

#[derive(clap::Args, Clone, Default)]
pub struct Filter {
    /// Every node
    #[arg(long)]
    pub all: bool,
    /// Only the nodes with this label; can be repeated, and then all must match
    #[arg(long, value_name = "KEY=VALUE", value_parser = labels::parse, value_delimiter = ',')]
    pub label: Vec<(String, String)>,
}

#[derive(clap::Args, Clone)]
pub struct Targets {
    /// An id, a unique prefix of one or a name; or a list of those and of patterns, like 'web-*,db'
    #[arg(value_name = "NODES", required_unless_present_any = ["all", "label"], conflicts_with = "all")]
    pub node: Option<String>,
    #[command(flatten)]
    pub filter: Filter,
}

#[derive(clap::Args, Clone)]
pub struct AnyTargets {
    /// An id, a unique prefix of one or a name; or a list of those and of patterns, like 'web-*,db'
    #[arg(value_name = "NODES", conflicts_with = "all")]
    pub node: Option<String>,
    #[command(flatten)]
    pub filter: Filter,
}

impl Filter {
    /// Whether it chooses nodes by itself.
    pub fn is_given(&self) -> bool {
        self.all || !self.label.is_empty()
    }

    /// Those of `known` that `word` means, or all of them, as far as they have the labels. With
    /// labels it is always [`Selection::Many`], and never empty.
    pub fn pick<'a>(
        &self,
        word: Option<&str>,
        session: &Session,
        known: &'a [NodeInfo],
    ) -> Result<Selection<'a>, Error> {
        let everyone = || known.iter().map(|node| Selected { node, named: false }).collect();
        let selection =
            word.map_or_else(|| Ok(Selection::Many(everyone())), |it| nodes::select(known, it))?;
        if self.label.is_empty() {
            return Ok(selection);
        }
        fleet::require_labels(session)?;
        let wanted =
            labels::gather(self.label.iter().cloned()).map_err(|error| Error::Mistaken {
                cause: error.to_string(),
                next_step: "a node must match every --label, so run the command once for each"
                    .into(),
            })?;
        nodes::with_labels(selection, &wanted).map(Selection::Many)
    }

    /// [`Self::pick`] among the gateway's nodes, with advice for a word that names none.
    pub async fn select<'a>(
        &self,
        word: Option<&str>,
        session: &Session,
        known: &'a [NodeInfo],
    ) -> Result<Selection<'a>, Error> {
        match self.pick(word, session, known) {
            Ok(selection) => Ok(selection),
            Err(error) => Err(mistakes::about_nodes(session, error).await),
        }
    }
}

impl Targets {
    /// `known` is what [`nodes::candidates`] gave for `node`.
    pub async fn select<'a>(
        &self,
        session: &Session,
        known: &'a [NodeInfo],
    ) -> Result<Selection<'a>, Error> {
        self.filter.select(self.node.as_deref(), session, known).await
    }
}

impl AnyTargets {
    /// `known` is what [`nodes::candidates`] gave for `node`.
    pub async fn select<'a>(
        &self,
        session: &Session,
        known: &'a [NodeInfo],
    ) -> Result<Selection<'a>, Error> {
        self.filter.select(self.node.as_deref(), session, known).await
    }
}
