// A PocketBase migration: the table, open to every reader, with no log of requests.

/* global migrate, Collection, Record */

migrate((app) => {
  const numbers = ["owner", "stock", "price"].map((name) => ({ name, type: "number" }));
  const texts = ["name", "body"].map((name) => ({ name, type: "text" }));
  app.save(new Collection({ type: "base", name: "item", viewRule: "", fields: [...numbers, ...texts] }));

  const settings = app.settings();
  settings.logs.maxDays = 0;
  app.save(settings);

  // Without a superuser, PocketBase opens a browser to ask for one.
  const superuser = new Record(app.findCollectionByNameOrId("_superusers"));
  superuser.setEmail("nobody@example.com");
  superuser.setRandomPassword();
  app.save(superuser);
});
