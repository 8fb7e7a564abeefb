/** One shape for a request over each protocol. The TCP ones are Node's own clients. */
import { connect as connectHttp2 } from 'node:http2';
import { Agent, request as requestHttp1 } from 'node:https';
import { onTestFinished } from 'vitest';
import { ca, deferred } from '../http3/support.ts';

export const PROTOCOLS = ['h3', 'h2', 'http/1.1'];
/** These belong to the connection, or to the moment. */
const INCIDENTAL = ['connection', 'keep-alive', 'transfer-encoding', 'alt-svc', ':status'];

function fieldsOf(lines) {
  const fields = {};
  for (let at = 0; at < lines.length; at += 2) {
    const [name, value] = [lines[at].toLowerCase(), lines[at + 1]];
    if (name === 'set-cookie') (fields[name] ??= []).push(value);
    else if (name === 'date') fields.date = value.replace(/^\w+, \d+ \w+ 20\d\d .* GMT$/, 'now');
    else if (!INCIDENTAL.includes(name)) fields[name] = name in fields ? `${fields[name]}, ${value}` : value;
  }
  return fields;
}

const linesOf = (headers) =>
  Object.entries(headers).flatMap(([name, value]) => [value].flat().flatMap((item) => [name, item]));

function recorder(onData) {
  const [head, done, hint] = [deferred(), deferred(), deferred()];
  const chunks = [];
  const seen = { informational: [], trailers: {} };
  const waits = { head: head.promise, done: done.promise, hint: hint.promise };
  return {
    waits,
    informational: (status, lines) => hint.resolve(seen.informational.push([status, fieldsOf(lines)])),
    response: (status, lines) => head.resolve(Object.assign(seen, { status, headers: fieldsOf(lines) })),
    data: (chunk) => (chunks.push(Buffer.from(chunk)), onData?.(chunk)),
    trailers: (lines) => (seen.trailers = fieldsOf(lines)),
    end: () => done.resolve({ ...seen, body: Buffer.concat(chunks).toString('latin1') }),
    fail: () => done.resolve('failed'),
  };
}

const openers = {
  async h3(server, settings) {
    const client = await server.connect(settings);
    return ({ method, path, headers }, tell) => {
      const stream = client.request({ method, path, headers });
      stream.onInformational = (status, headers) => tell.informational(status, linesOf(headers));
      stream.onResponse = (status, headers) => tell.response(status, linesOf(headers));
      stream.onData = (bytes, start, end) => tell.data(bytes.subarray(start, end));
      stream.onTrailers = (trailers) => tell.trailers(linesOf(trailers));
      stream.onEnd = tell.end;
      stream.onClose = tell.fail;
      return {
        write: (chunk, onSent) => stream.write(chunk, onSent),
        end: (trailers) => stream.end(trailers),
        pause: () => stream.pause(),
        resume: () => stream.resume(),
        leave: () => stream.abort(),
        hangUp: () => client.destroy(),
      };
    };
  },

  h2(server, settings) {
    const options = {
      ca,
      settings,
      maxHeaderListPairs: 9999,
      maxSendHeaderBlockLength: 1 << 20,
      maxSessionMemory: 999,
    };
    const session = connectHttp2(server.url, options).on('error', () => {});
    onTestFinished(() => session.destroy());
    return ({ method, path, headers: { host, ...headers }, bodiless }, tell) => {
      const head = { ':method': method, ':path': path, ...(host && { ':authority': host }), ...headers };
      const stream = session.request(head, { endStream: bodiless, waitForTrailers: !bodiless });
      stream.on('headers', (fields, _, lines) => tell.informational(fields[':status'], lines));
      stream.on('response', (fields, _, lines) => tell.response(fields[':status'], lines));
      stream.on('trailers', (_, __, lines) => tell.trailers(lines));
      stream.on('data', tell.data).on('error', tell.fail).on('close', tell.fail);
      stream.on('end', () => (stream.rstCode || session.destroyed ? tell.fail() : tell.end()));
      return {
        write: (chunk, onSent) => stream.write(chunk, onSent),
        end: (trailers = {}) => stream.on('wantTrailers', () => stream.sendTrailers(trailers)).end(),
        pause: () => stream.pause(),
        resume: () => stream.resume(),
        leave: () => stream.destroy(),
        hangUp: () => session.destroy(),
      };
    };
  },

  'http/1.1'(server) {
    const agent = new Agent({ ca, keepAlive: true, servername: 'localhost' });
    onTestFinished(() => agent.destroy());
    return ({ method, path, headers, bodiless }, tell) => {
      if (!bodiless && !('content-length' in headers))
        headers = { ...headers, 'transfer-encoding': 'chunked' };
      const request = requestHttp1(server.url, { agent, method, path, headers, maxHeaderSize: 1 << 20 });
      let response;
      request.on('error', tell.fail);
      request.on('information', (info) => tell.informational(info.statusCode, info.rawHeaders));
      request.on('response', (message) => {
        response = message.on('data', tell.data).on('error', tell.fail);
        response.on('end', () => (tell.trailers(response.rawTrailers), tell.end()));
        tell.response(response.statusCode, response.rawHeaders);
      });
      if (!bodiless) request.write('', 'latin1');
      return {
        write: (chunk, onSent) => request.write(chunk, onSent),
        end: (trailers = {}) => (request.addTrailers(trailers), request.end()),
        pause: () => response.pause(),
        resume: () => response.resume(),
        leave: () => request.destroy(),
        hangUp: () => agent.destroy(),
      };
    };
  },
};

/** `open` starts a request and leaves its body to the caller. `ask` makes a whole one. */
export async function clientFor(protocol, server, settings) {
  const send = await openers[protocol](server, settings);
  const open = ({ method = 'POST', path = '/', headers = {}, bodiless = false, onData } = {}) => {
    const tell = recorder(onData);
    return { ...send({ method, path, headers, bodiless }, tell), ...tell.waits };
  };
  const ask = ({ body, trailers, method = body === undefined ? 'GET' : 'POST', ...head } = {}) => {
    const request = open({ ...head, method, bodiless: body === undefined });
    if (body) request.write(Buffer.from(body, 'latin1'));
    request.end(trailers);
    return request.done;
  };
  return { open, ask };
}
