#!/usr/bin/env node
/** The `ringstack` command. `get` is often short, so it starts without the others. */
const { main } = await (process.argv[2] === 'get' ? import('./get/main.ts') : import('./commands.ts'));
await main();
