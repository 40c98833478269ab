//! Who gets in, and as what.
//!
//! A role may depend on rows, so it is never remembered: it is read from the selections, at the position of
//! whatever is about to be sent.

use std::sync::Arc;

use super::caller::Caller;
use super::core::{Core, Failure, unavailable};
use super::gather::{Gather, Need};
use super::rules::{Access, Role};
use super::state::State;
use crate::schema::message::Claims;
use crate::schema::{Code, Problem};

fn not_allowed() -> Problem {
    Problem::new(
        Code::Forbidden,
        "this station does not let this user or app in (allow in [auth]); ask the operator, or sign in as another",
    )
}

/// The role with which a caller got in, and the rules that must go on giving it.
pub struct Admission {
    access: Arc<Access>,
    role: Role,
}

impl Admission {
    /// `None` when nothing can change the caller's role.
    pub fn of(caller: &Caller, state: &State) -> Option<Admission> {
        let role = if caller.admin { Role::Admin } else { Role::User };
        caller.access(state).map(|access| Admission { access, role })
    }

    pub fn check(&self, state: &mut State) -> Result<(), Need> {
        match state.selections.role(&self.access, &state.catalog)? {
            role if role == self.role => Ok(()),
            Role::Refused => Err(not_allowed().into()),
            _ => {
                Err(unavailable("the caller has just become an admin, or ceased to be one; try again").into())
            }
        }
    }
}

impl State {
    /// Whether the caller is known to have the role still with which they got in.
    pub fn admits(&mut self, caller: &Caller) -> bool {
        Admission::of(caller, self).is_none_or(|admission| admission.check(self).is_ok())
    }

    fn role_of(&mut self, caller: &Caller) -> Result<Role, Need> {
        match caller.access(self) {
            Some(access) => Ok(self.selections.role(&access, &self.catalog)?),
            None => Ok(role_by_claims(caller)),
        }
    }
}

fn role_by_claims(caller: &Caller) -> Role {
    if caller.claims_admin() { Role::Admin } else { Role::User }
}

impl Core {
    /// The caller behind an `Authorization` header, if they get in and are within their rate.
    pub async fn admit(self: &Arc<Core>, authorization: Option<&[u8]>) -> Result<Arc<Caller>, Problem> {
        let caller = self.callers.identify(authorization).await?;
        if !self.callers.needs_tokens() {
            return Ok(caller);
        }
        let role = self.role(&caller).await?;
        if role == Role::Admin {
            return Ok(caller.as_admin());
        } else if caller.user.is_none() {
            let detail = "the token names no user, and is no admin's (admin in [auth]); give it a sub claim";
            return Err(Problem::new(Code::Unauthorized, detail));
        }
        self.callers.count_request(&caller)?;
        if role == Role::User { Ok(caller) } else { Err(not_allowed()) }
    }

    /// Lets a commit go to the origin, and gives the caller for whom an edge sends it, if any. A write cannot be
    /// taken back, so a role that depends on rows is checked against all that the origin has committed by now.
    ///
    /// This refuses the request and decides nothing, so the commit can be sent again once its user is allowed.
    pub async fn admit_commit(
        self: &Arc<Core>,
        caller: &Caller,
        on_behalf_of: Option<&Claims>,
    ) -> Result<Option<Arc<Caller>>, Failure> {
        if on_behalf_of.is_some() && !caller.admin {
            let detail = "only an admin token may use on_behalf_of; leave it out";
            return Err(Problem::new(Code::Forbidden, detail).into());
        }
        let sender = on_behalf_of.map(|claims| Arc::new(Caller::with_claims(claims.clone())));
        let depends_on_rows = {
            let state = self.state.lock();
            let both = sender.as_deref().into_iter().chain([caller]);
            both.filter_map(|caller| caller.access(&state)).any(|access| !access.subqueries().is_empty())
        };
        if depends_on_rows {
            self.check_at_origin().await?;
        }
        self.check_admission(caller).await?;
        let Some(sender) = sender else { return Ok(None) };
        match self.role(&sender).await? {
            Role::Admin => Ok(Some(sender.as_admin())),
            Role::User => Ok(Some(sender)),
            Role::Refused => Err(not_allowed().into()),
        }
    }

    /// For what is read at the origin and sent on. [`Core::answer`] checks by itself.
    pub async fn check_admission(self: &Arc<Core>, caller: &Caller) -> Result<(), Failure> {
        if self.state.lock().admits(caller) {
            return Ok(());
        }
        self.answer(&mut self.gather(caller), |_, _| Ok(())).await
    }

    async fn role(self: &Arc<Core>, caller: &Caller) -> Result<Role, Problem> {
        // A root's rules are its configuration's, so it needs no lock to know that there are none.
        if self.upstream.is_none() && self.config.access.is_empty() {
            return Ok(role_by_claims(caller));
        }
        if let Ok(role) = self.state.lock().role_of(caller) {
            return Ok(role);
        }
        let settled = || async {
            let mut gather = Gather::begin(&self.state.lock(), Arc::default());
            self.answer(&mut gather, |state, _| state.role_of(caller)).await
        };
        Box::pin(self.across_epochs(settled)).await
    }
}
