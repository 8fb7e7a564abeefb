import { describe, expect, it } from 'vitest';
import {
  parseRequest,
  parseResponse,
  parseTrailers,
  requestFields,
  responseFields,
} from '../../../src/http3/wire/fields.ts';

const request = (pseudo = {}, ...rest) => {
  const fields = {
    ':method': 'GET',
    ':scheme': 'https',
    ':authority': 'example.com',
    ':path': '/',
    ...pseudo,
  };
  return [
    ...Object.entries(fields)
      .filter(([, value]) => value !== undefined)
      .flat(),
    ...rest,
  ];
};

describe('received fields', () => {
  it('joins cookies with "; ", other repeats with ", ", and keeps set-cookie a list', () => {
    const lines = [
      'cookie',
      'a=1',
      'accept',
      'x',
      'cookie',
      'b=2',
      'accept',
      'y',
      'set-cookie',
      'c=3',
      'set-cookie',
      'd=4',
    ];
    expect({ ...parseRequest(request({}, ...lines)).headers }).toEqual({
      cookie: 'a=1; b=2',
      accept: 'x, y',
      host: 'example.com',
      'set-cookie': ['c=3', 'd=4'],
    });
  });

  it('trims blanks from a value, as HTTP/1.1 does', () => {
    expect(parseTrailers(['a', ' b \xa0\t']).a).toBe('b \xa0');
  });

  it("treats the names of Object's own properties as ordinary", () => {
    const { headers } = parseRequest(request({}, '__proto__', 'a', 'constructor', 'b'));
    expect(Object.entries(headers)).toEqual([
      ['__proto__', 'a'],
      ['constructor', 'b'],
      ['host', 'example.com'],
    ]);
  });

  it.each([
    ['host in place of :authority', request({ ':authority': undefined }, 'host', 'example.com')],
    ['OPTIONS *', request({ ':method': 'OPTIONS', ':path': '*' })],
    ['te: trailers', request({}, 'te', 'trailers')],
    ['the same content-length twice', request({}, 'content-length', '5', 'content-length', '5')],
    ['an empty value, a tab and high bytes', request({}, 'a', '', 'b', 'x\ty\xe9')],
  ])('accepts %s', (_, lines) => {
    expect(parseRequest(lines).authority).toBe('example.com');
  });

  it.each([
    ...[':method', ':scheme', ':authority', ':path'].flatMap((name) => [
      [`no ${name}`, request({ [name]: undefined })],
      [`an empty ${name}`, request({ [name]: '' })],
      [`${name} twice`, request({}, name, request()[request().indexOf(name) + 1])],
      [`a line feed ending ${name}`, request({ [name]: `${request()[request().indexOf(name) + 1]}\n` })],
    ]),
    ...['\r', '\n', '\0', '\x7f'].map((char) => [
      `${JSON.stringify(char)} in a value`,
      request({}, 'a', `b${char}c`),
    ]),
    ...['', 'Upper', 'a b', 'a:b', 'a\r\nb'].map((name) => [
      `the name ${JSON.stringify(name)}`,
      request({}, name, 'x'),
    ]),
    ...['connection', 'keep-alive', 'proxy-connection', 'transfer-encoding', 'upgrade', 'te'].map((name) => [
      name,
      request({}, name, 'x'),
    ]),
    ...['', '-1', '+1', '0x10', '1 2', '9007199254740993'].map((value) => [
      `content-length "${value}"`,
      request({}, 'content-length', value),
    ]),
    ...['user@example.com', 'example.com/admin', 'a?b', 'a#b', 'a\\b'].map((value) => [
      `the authority ${value}`,
      request({ ':authority': value }),
    ]),
    ...['*', 'relative', '/a b'].map((value) => [`the path ${value}`, request({ ':path': value })]),
    ['two lengths', request({}, 'content-length', '5', 'content-length', '6')],
    ['a host that differs', request({}, 'host', 'other.example')],
    [':status', request({ ':status': '200' })],
    ['a pseudo-header after a regular one', request({ ':path': undefined }, 'a', 'b', ':path', '/')],
    ['CONNECT with a path', request({ ':method': 'CONNECT' })],
  ])('refuses a request with %s', (_, lines) => {
    expect(() => parseRequest(lines)).toThrow(
      expect.objectContaining({ code: 'ERR_HTTP3_MALFORMED', errorCode: 0x10e }),
    );
  });

  it.each(['', '20', '2000', '099', '101', '2e2', ' 200'])('refuses the status "%s"', (status) => {
    expect(() => parseResponse([':status', status])).toThrow(':status');
  });

  it('refuses pseudo-headers in trailers', () => {
    expect(() => parseTrailers([':status', '200'])).toThrow('does not belong');
  });

  it("keeps the peer's control characters out of the error", () => {
    expect(() => parseTrailers(['a\x1b[2J\r\n', ''])).toThrow('"a?[2J??"');
  });
});

describe('fields to send', () => {
  it('lowers names, spreads lists, trims blanks and leaves out what belongs to HTTP/1.1', () => {
    const headers = {
      'X-A': ' 1\xa0\t',
      'Set-Cookie': ['a', 'b'],
      Connection: 'close',
      gone: undefined,
      n: 5,
    };
    expect(responseFields(200, headers).lines).toEqual([
      ':status',
      '200',
      'x-a',
      '1\xa0',
      'set-cookie',
      'a',
      'set-cookie',
      'b',
      'n',
      '5',
    ]);
  });

  it('sends a host header as the authority', () => {
    expect(requestFields('GET', 'a', '/', { Host: 'example.com' }).lines).toEqual(request());
  });

  it.each([
    ['CR LF in a value', () => responseFields(200, { a: 'b\r\nset-cookie: c' })],
    ['a character whose low byte is LF', () => responseFields(200, { a: '\u010a' })],
    ['LF in a name', () => responseFields(200, { 'a\n': 'b' })],
    ['a pseudo-header', () => responseFields(200, { ':status': '500' })],
    ['a length that is no number', () => responseFields(200, { 'content-length': 'NaN' })],
    ['a status out of range', () => responseFields(42)],
    ['LF in a path', () => requestFields('GET', 'a', '/\n')],
    ['a space in a method', () => requestFields('GET /', 'a', '/')],
  ])('refuses %s', (_, build) => {
    expect(build).toThrow(expect.objectContaining({ code: 'ERR_HTTP3_INVALID_ARGUMENT' }));
  });
});
