/** A handler of the wrong kind is named as such. */
import express from 'express';
import { expect, it } from 'vitest';
import { start } from '../../http3/support.ts';

it.each([
  ['at once', () => new Response('x')],
  ['later', async () => new Response('x')],
])('an onRequest handler that returns a Response %s gets a 500, and advice', async (_, onRequest) => {
  const errors = [];
  const server = await start({ onRequest, onError: (error) => errors.push(error.message) });
  expect((await server.fetch('/')).status).toBe(500);
  expect(errors).toEqual([expect.stringContaining('the fetch option')]);
});

it('an Express app without its adapter is refused', async () => {
  await expect(start({ onRequest: express() })).rejects.toThrow('nodeHandler(app)');
});
