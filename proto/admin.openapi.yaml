openapi: 3.1.0
info:
  title: Ringside admin API
  version: "1"
  description: |
    Plain HTTP on `admin.listen`. admin.md explains the tokens.

    A body is a JSON object of at most 64 KiB; none counts as `{}`. Only `/api/v1/expire` takes text. Every JSON error
    has a `message`. An unknown route is 404 and another method 405, both with an `Invalid` body.
  license: { name: MIT, identifier: MIT }
servers:
  - url: http://127.0.0.1:3335
tags:
  - { name: health, description: For load balancers and monitoring }
  - { name: cluster, description: What this node knows of the cluster }
  - { name: content, description: What the cluster stores }
  - { name: tiles, description: "Sites of kind `tiles`, which docs/tiles.md describes. Rows are counted from the north." }
  - { name: operator, description: "Argus's operator API. Changes apply to this node alone, until it restarts. Unknown body fields are ignored." }

paths:
  /:
    get:
      operationId: statusPage
      tags: [health]
      summary: The status page
      description: It loads only `api/v1/overview` and `api/v1/locate`, by relative URLs, so a proxy may give it a prefix.
      responses:
        "200":
          description: The page, with its style and script.
          content: { text/html: { schema: { type: string } } }

  /healthz:
    get:
      operationId: health
      tags: [health]
      summary: Whether the process serves
      description: Any method is answered.
      responses:
        "200":
          description: It does.
          content: { text/plain: { schema: { const: "ok\n" } } }

  /readyz:
    get:
      operationId: readiness
      tags: [health]
      summary: Whether clients should be sent here
      description: Any method is answered.
      responses:
        "200":
          description: They should.
          content: { text/plain: { schema: { const: "ready\n" } } }
        "503":
          description: "`meeting peers` at start, `public API stopped` after stop-api, `leaving` after SIGTERM or shutdown."
          content: { text/plain: { schema: { enum: ["meeting peers\n", "public API stopped\n", "leaving\n"] } } }

  /metrics:
    get:
      operationId: metrics
      tags: [health]
      summary: Prometheus metrics
      responses:
        "200":
          description: Names begin with `ringside_`, and each has a help line.
          content: { text/plain: { schema: { type: string } } }

  /api/v1/cluster:
    get:
      operationId: cluster
      tags: [cluster]
      summary: The members, and what an operator should mend
      responses:
        "200":
          description: This node's view.
          content:
            application/json:
              schema:
                type: object
                required: [members, problems]
                properties:
                  members: { $ref: "#/components/schemas/Members" }
                  problems: { $ref: "#/components/schemas/Problems" }

  /api/v1/overview:
    get:
      operationId: overview
      tags: [cluster]
      summary: All that the status page shows
      description: Only `members` and `problems` describe the cluster. The rest is this node's own.
      responses:
        "200":
          description: This node's view.
          content:
            application/json:
              schema:
                type: object
                required: [node, members, problems, traffic, sites, zones, origins, downloading, downloads]
                properties:
                  node: { $ref: "#/components/schemas/Node" }
                  members: { $ref: "#/components/schemas/Members" }
                  problems: { $ref: "#/components/schemas/Problems" }
                  traffic:
                    description: A sample every 5 s for the last ten minutes, oldest first, and then one of this moment.
                    type: array
                    items: { $ref: "#/components/schemas/Traffic" }
                  sites:
                    type: array
                    items:
                      type: object
                      required: [name, kind, zone]
                      properties:
                        name: { type: string }
                        kind: { enum: [http, joystream, tiles] }
                        zone: { type: string }
                  zones: { type: array, items: { $ref: "#/components/schemas/Zone" } }
                  origins:
                    description: Up to 64 for each site, those in the worst standing first.
                    type: array
                    items: { $ref: "#/components/schemas/Origin" }
                  downloading: { type: integer, description: How many objects are being downloaded. }
                  downloads:
                    description: Up to 100 of their runs of chunks, oldest first.
                    type: array
                    items: { $ref: "#/components/schemas/Run" }

  /api/v1/locate:
    get:
      operationId: locate
      tags: [cluster]
      summary: The members that should store an object
      parameters:
        - { name: site, in: query, schema: { $ref: "#/components/schemas/Site" }, example: media }
        - { name: path, in: query, required: true, schema: { $ref: "#/components/schemas/Path" }, example: /clip.mp4 }
        - name: chunks
          in: query
          description: Also asks every member which chunks it stores, and waits up to 1 s for the answers.
          schema: { type: boolean, default: false }
          example: true
        - name: explain
          in: query
          description: Also says what the cluster makes of the path.
          schema: { type: boolean, default: false }
          example: true
      responses:
        "200":
          description: The owners, primary first.
          content:
            application/json:
              schema:
                type: object
                required: [owners]
                properties:
                  owners: { $ref: "#/components/schemas/Names" }
                  holders:
                    description: Only with `chunks`. The owners in the same order, then any other member that has a copy.
                    type: array
                    items: { $ref: "#/components/schemas/Holder" }
                  explanation:
                    description: Only with `explain`.
                    type: object
                    required: [site, key, rule, stored]
                    properties:
                      site: { type: string }
                      key: { type: string }
                      rule:
                        type: [object, "null"]
                        properties: { path: { type: string }, ttl: { type: [string, "null"] }, cache: { type: boolean } }
                      stored:
                        description: The copy that a request without fields would get, or else this node's newest variant.
                        type: [object, "null"]
                        properties:
                          status: { type: integer }
                          length: { type: [integer, "null"] }
                          age: { type: integer, description: In seconds. }
                          lifetime: { type: integer, description: In seconds. }
                          is_fresh: { type: boolean }
                          vary: { type: array, items: { type: string } }
                          tags: { type: array, items: { type: string } }
        "400": { $ref: "#/components/responses/Malformed" }
        "404": { $ref: "#/components/responses/NoSuchSite" }

  /api/v1/family:
    get:
      operationId: family
      tags: [cluster]
      summary: The region and its live members, as the public API reports them
      parameters:
        - name: site
          in: query
          description: "Lists only the members that serve this site. Default: the first joystream site, or else all members."
          schema: { type: string }
      responses:
        "200":
          description: The family.
          content: { application/json: { schema: { $ref: "public.openapi.yaml#/components/schemas/Family" } } }
        "400": { $ref: "#/components/responses/Malformed" }
        "404": { $ref: "#/components/responses/NoSuchSite" }
        "503":
          description: The squid has never answered, and the config has no `[family]` section.
          content: { application/json: { schema: { $ref: "#/components/schemas/Exception" } } }

  /api/v1/purge:
    post:
      operationId: purge
      tags: [content]
      summary: Remove an object, or everything under a prefix or with a tag, from the whole cluster
      description: Waits up to 2 s for the other members. docs/cluster.md says what `applied` and `pending` promise.
      security: [{ secret: [] }, { jwt: [] }]
      parameters:
        - name: held_by
          in: query
          allowEmptyValue: true
          description: With this as the whole query, a purge of one object first asks the members which of them have it.
          schema: { type: string, maxLength: 0 }
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              oneOf: [{ required: [path] }, { required: [prefix] }, { required: [tags] }]
              properties:
                site: { $ref: "#/components/schemas/Site" }
                path: { $ref: "#/components/schemas/Path" }
                prefix:
                  $ref: "#/components/schemas/Path"
                  description: >-
                    Compared byte by byte, so `/film` covers `/films/a`, and `/` covers the whole site. A joystream or
                    tiles site takes only `/`.
                tags:
                  description: What the origin of an http site named in `Surrogate-Key` or `Cache-Tag`.
                  type: array
                  minItems: 1
                  maxItems: 1000
                  items: { type: string, minLength: 1, maxLength: 1024 }
                soft: { type: boolean, default: false, description: Only makes the objects stale. }
            example: { site: media, prefix: /films/ }
      responses:
        "200": { $ref: "#/components/responses/Purged" }
        "400": { $ref: "#/components/responses/Malformed" }
        "401": { $ref: "#/components/responses/BadToken" }
        "404": { $ref: "#/components/responses/NoSuchSite" }
        "413": { $ref: "#/components/responses/TooLarge" }
        "507": { $ref: "#/components/responses/NotLogged" }

  /api/v1/warm:
    post:
      operationId: warm
      tags: [content]
      summary: Read one object as a client would
      security: [{ secret: [] }, { jwt: [] }]
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              required: [path]
              properties:
                site: { $ref: "#/components/schemas/Site" }
                host: { type: string, description: "Chooses the site as a client's `Host` would, if none is named." }
                path: { $ref: "#/components/schemas/Path" }
            example: { site: media, path: /clip.mp4 }
      responses:
        "200":
          description: The whole object has been read.
          content:
            application/json:
              schema:
                type: object
                required: [bytes]
                properties:
                  bytes: { type: integer }
        "400": { $ref: "#/components/responses/Malformed" }
        "401": { $ref: "#/components/responses/BadToken" }
        "404": { $ref: "#/components/responses/NoSuchSite" }
        "409":
          description: The origin's reply may not be stored.
          content: { application/json: { schema: { $ref: "#/components/schemas/Message" } } }
        "413": { $ref: "#/components/responses/TooLarge" }
        "421":
          description: No site serves that host and path.
          content: { application/json: { schema: { $ref: "#/components/schemas/Message" } } }
        "502":
          description: The fetch failed, or the origin's status was not 200.
          content: { application/json: { schema: { $ref: "#/components/schemas/Exception" } } }

  /api/v1/grid:
    get:
      operationId: grid
      tags: [tiles]
      summary: A layer's grid, from which a client can list its tiles and blocks
      parameters:
        - { name: site, in: query, schema: { $ref: "#/components/schemas/Layer" }, example: world }
      responses:
        "200":
          description: The grid.
          content: { application/json: { schema: { $ref: "public.openapi.yaml#/components/schemas/Grid" } } }
        "400": { $ref: "#/components/responses/Malformed" }
        "404": { $ref: "#/components/responses/NoSuchSite" }

  /api/v1/seed:
    post:
      operationId: seed
      tags: [tiles]
      summary: Put the block that holds a tile on all of its owners
      security: [{ secret: [] }, { jwt: [] }]
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              required: [level, row, column]
              properties:
                site: { $ref: "#/components/schemas/Layer" }
                level: { type: integer, minimum: 0, maximum: 30 }
                row: { type: integer, minimum: 0 }
                column: { type: integer, minimum: 0 }
            example: { site: world, level: 1, row: 0, column: 0 }
      responses:
        "200":
          description: The owners have it.
          content:
            application/json:
              schema:
                type: object
                required: [fetched]
                properties:
                  fetched: { type: boolean, description: False if the cluster had it already. }
        "400":
          description: A malformed body, a site of another kind, or a tile that the layer does not have.
          content: { application/json: { schema: { $ref: "#/components/schemas/Invalid" } } }
        "401": { $ref: "#/components/responses/BadToken" }
        "404": { $ref: "#/components/responses/NoSuchSite" }
        "413": { $ref: "#/components/responses/TooLarge" }
        "502":
          description: The source failed, or an owner did not take the block.
          content: { application/json: { schema: { $ref: "#/components/schemas/Exception" } } }

  /api/v1/expire:
    post:
      operationId: expire
      tags: [tiles]
      summary: Remove tiles, with the rest of their blocks, from the whole cluster
      description: >-
        The tiles are named in one of three ways: by a list in the body; by `bbox`, `levels` or both; or by one level
        with `rows` and `columns`. A JWT's `reqBody` for a list is `{"blake3": "<its bytes' hash, in hexadecimal>"}`.
      security: [{ secret: [] }, { jwt: [] }]
      parameters:
        - { name: site, in: query, schema: { $ref: "#/components/schemas/Layer" }, example: world }
        - { name: levels, in: query, description: "Default: all.", schema: { $ref: "#/components/schemas/Span" } }
        - name: bbox
          in: query
          description: "`WEST,SOUTH,EAST,NORTH` in the layer's units, or in degrees for Web Mercator. Default: the whole layer."
          schema: { type: string }
        - { name: rows, in: query, schema: { $ref: "#/components/schemas/Span" } }
        - { name: columns, in: query, schema: { $ref: "#/components/schemas/Span" } }
        - { name: parents, in: query, description: Also the tiles that hold these., schema: { type: boolean, default: false } }
        - { name: children, in: query, description: Also the tiles within these., schema: { type: boolean, default: false } }
      requestBody:
        description: "`z/x/y` lines in UTF-8 or UTF-16, up to 16 MiB."
        content: { text/plain: { schema: { type: string }, example: "1/0/0\n12/2148/1436\n" } }
      responses:
        "200": { $ref: "#/components/responses/Purged" }
        "400":
          description: >-
            A bad line, named by its number; a malformed query; an area outside the layer; both a list and an area; or a
            site of another kind. Nothing was expired.
          content: { application/json: { schema: { $ref: "#/components/schemas/Invalid" } } }
        "401": { $ref: "#/components/responses/BadToken" }
        "404": { $ref: "#/components/responses/NoSuchSite" }
        "413": { $ref: "#/components/responses/TooLarge" }
        "507": { $ref: "#/components/responses/NotLogged" }

  /api/v1/forget:
    post:
      operationId: forget
      tags: [operator]
      summary: Drop a member that is gone for good from every node's list
      security: [{ secret: [] }, { jwt: [] }]
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [name]
              properties:
                name: { type: string, description: The member's name or peer key. }
            example: { name: ringside-4 }
      responses:
        "200":
          description: Those in `pending` did not answer, still hear from the member, or run the first release.
          content:
            application/json:
              schema:
                type: object
                required: [applied, pending]
                properties:
                  applied: { $ref: "#/components/schemas/Names" }
                  pending: { $ref: "#/components/schemas/Names" }
        "400": { $ref: "#/components/responses/Malformed" }
        "401": { $ref: "#/components/responses/BadToken" }
        "404":
          description: No member that answered knows it.
          content: { application/json: { schema: { $ref: "#/components/schemas/Invalid" } } }
        "409":
          description: It still answers.
          content: { application/json: { schema: { $ref: "#/components/schemas/Message" } } }
        "413": { $ref: "#/components/responses/TooLarge" }

  /api/v1/stop-api:
    post:
      operationId: stopPublicApi
      tags: [operator]
      summary: Close the public ports
      description: >-
        New connections are refused and `/readyz` turns 503. Transfers get `node.drain_timeout` to finish. The node
        stays a member, and goes on serving its peers.
      security: [{ secret: [] }, { jwt: [] }]
      requestBody: { $ref: "#/components/requestBodies/Nothing" }
      responses:
        "200": { $ref: "#/components/responses/Done" }
        "400": { $ref: "#/components/responses/Malformed" }
        "401": { $ref: "#/components/responses/BadToken" }
        "409":
          description: "`Already stopped`."
          content: { application/json: { schema: { $ref: "#/components/schemas/Message" } } }
        "413": { $ref: "#/components/responses/TooLarge" }

  /api/v1/start-api:
    post:
      operationId: startPublicApi
      tags: [operator]
      summary: Bind the same public addresses again
      security: [{ secret: [] }, { jwt: [] }]
      requestBody: { $ref: "#/components/requestBodies/Nothing" }
      responses:
        "200": { $ref: "#/components/responses/Done" }
        "400": { $ref: "#/components/responses/Malformed" }
        "401": { $ref: "#/components/responses/BadToken" }
        "409":
          description: "`Already started`, or `Already shutting down` once the node drains."
          content: { application/json: { schema: { $ref: "#/components/schemas/Message" } } }
        "413": { $ref: "#/components/responses/TooLarge" }
        "500":
          description: >-
            An address cannot be bound, so all stay closed. Another program has taken it, or it is a privileged port
            and the node has given up root for `node.user`. Or 16 earlier openings still have transfers to finish.
          content: { application/json: { schema: { $ref: "#/components/schemas/Exception" } } }

  /api/v1/shutdown:
    post:
      operationId: shutdown
      tags: [operator]
      summary: Stop as on SIGTERM, beginning 5 s later
      security: [{ secret: [] }, { jwt: [] }]
      requestBody: { $ref: "#/components/requestBodies/Nothing" }
      responses:
        "200": { $ref: "#/components/responses/Done" }
        "400": { $ref: "#/components/responses/Malformed" }
        "401": { $ref: "#/components/responses/BadToken" }
        "409":
          description: "`Already shutting down`."
          content: { application/json: { schema: { $ref: "#/components/schemas/Message" } } }
        "413": { $ref: "#/components/responses/TooLarge" }

  /api/v1/set-worker:
    post:
      operationId: setWorker
      tags: [operator]
      summary: Replace the worker id of this node's joystream sites
      description: A list of buckets still takes priority. No cleanup is triggered.
      security: [{ secret: [] }, { jwt: [] }]
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [workerId]
              properties:
                workerId: { type: integer, minimum: 0, maximum: 4294967295 }
            example: { workerId: 3 }
      responses:
        "200": { $ref: "#/components/responses/Done" }
        "400": { $ref: "#/components/responses/Malformed" }
        "401": { $ref: "#/components/responses/BadToken" }
        "404": { $ref: "#/components/responses/NoJoystreamSite" }
        "413": { $ref: "#/components/responses/TooLarge" }
        "415": { $ref: "#/components/responses/NotJson" }

  /api/v1/set-buckets:
    post:
      operationId: setBuckets
      tags: [operator]
      summary: Replace the buckets of this node's joystream sites
      description: No cleanup is triggered.
      security: [{ secret: [] }, { jwt: [] }]
      requestBody:
        content:
          application/json:
            schema:
              type: object
              properties:
                buckets:
                  description: Leaving it out selects all of the worker's buckets.
                  type: array
                  minItems: 1
                  maxItems: 1000
                  items: { type: string, pattern: "^[0-9]+:[0-9]+$" }
            example: { buckets: ["0:1", "0:2"] }
      responses:
        "200": { $ref: "#/components/responses/Done" }
        "400": { $ref: "#/components/responses/Malformed" }
        "401": { $ref: "#/components/responses/BadToken" }
        "404": { $ref: "#/components/responses/NoJoystreamSite" }
        "413": { $ref: "#/components/responses/TooLarge" }
        "415": { $ref: "#/components/responses/NotJson" }

components:
  securitySchemes:
    secret: { type: http, scheme: bearer, description: The admin secret itself. }
    jwt: { type: http, scheme: bearer, bearerFormat: JWT, description: Signed with the admin secret for one request; see admin.md. }

  requestBodies:
    Nothing:
      content: { application/json: { schema: { type: object }, example: {} } }

  responses:
    Done: { description: Done. The body is empty. }
    Purged:
      description: Who has applied the purge, and who will catch up.
      content:
        application/json:
          schema:
            type: object
            required: [applied, pending]
            properties:
              applied: { $ref: "#/components/schemas/Names" }
              pending: { $ref: "#/components/schemas/Names" }
              held_by: { $ref: "#/components/schemas/Names", description: "If it was asked for, the members that had the object." }
    NotLogged:
      description: This node cannot write its purge log, so nothing was purged.
      content: { application/json: { schema: { $ref: "#/components/schemas/Exception" } } }
    Malformed:
      description: A malformed body, query or path; or no site is named where there are several.
      content: { application/json: { schema: { $ref: "#/components/schemas/Invalid" } } }
    BadToken:
      description: The token is missing, wrong, expired, or made for another URL or body.
      content: { application/json: { schema: { $ref: "#/components/schemas/Invalid" } } }
    NoSuchSite:
      description: No site has that name.
      content: { application/json: { schema: { $ref: "#/components/schemas/Invalid" } } }
    NoJoystreamSite:
      description: The node has no joystream site.
      content: { application/json: { schema: { $ref: "#/components/schemas/Invalid" } } }
    TooLarge:
      description: The body is larger than 64 KiB, or a list of tiles than 16 MiB.
      content: { application/json: { schema: { $ref: "#/components/schemas/Invalid" } } }
    NotJson:
      description: The `Content-Type` is not `application/json`.
      content: { application/json: { schema: { $ref: "#/components/schemas/Invalid" } } }

  schemas:
    Site: { type: string, description: A site's name. It may be left out if the node has only one. }
    Layer: { type: string, description: A tiles site's name. It may be left out if the node has only one. }
    Span: { type: string, pattern: "^[0-9]+(-[0-9]+)?$", description: "A number, or the first and the last." }
    Path:
      type: string
      description: >-
        A path and query, spelt exactly as clients spell them. Spaces must be written as `%20`. Letters beyond ASCII are
        warmed percent-encoded, as browsers send them, and purged in both spellings.
    Names: { type: array, items: { type: string } }
    Members:
      description: Includes this node. Sorted by name.
      type: array
      items:
        type: object
        required: [name, key, address, weight, failure_domain, state, share, round_trip_ms, packet_bytes, loss, silent_seconds]
        properties:
          name: { type: string }
          key: { type: string, description: "The peer key, in hexadecimal." }
          address: { type: string, description: The UDP address at which peers reach it. }
          weight: { type: number }
          failure_domain: { type: [string, "null"] }
          state: { enum: [alive, suspect, down, leaving] }
          share: { type: number, description: "The part of the ring for which it is first when up, from 0 to 1." }
          round_trip_ms: { type: [number, "null"], description: "Null for this node, and without a connection." }
          packet_bytes: { type: [integer, "null"], description: "The UDP payload that all connections to it have probed up to. Null likewise." }
          loss: { type: [number, "null"], description: "The part of the packets sent to it lately that was lost, from 0 to 1. Null likewise." }
          silent_seconds: { type: [integer, "null"], description: Since it was last heard. Null for this node. }
    Problems:
      description: >-
        A failed reload, peers that disagree on `replicas` or a chunk size, and addresses with which peering was refused in the last
        minute.
      type: array
      items: { type: string }
    Node:
      type: object
      required: [name, key, version, readiness, uptime_seconds, replicas, memory_used, memory_limit]
      properties:
        name: { type: string }
        key: { type: string }
        version: { type: string }
        readiness: { enum: [ready, meeting peers, public API stopped, leaving] }
        uptime_seconds: { type: integer }
        replicas: { type: integer }
        memory_used: { type: integer, description: Bytes taken from the budget. }
        memory_limit: { type: integer, description: The budget in bytes. }
    Traffic:
      description: Counters since the node started.
      type: object
      required: [unix_ms, bytes, replies, failed, origin_bytes]
      properties:
        unix_ms: { type: integer }
        bytes:
          description: Sent to clients, by where they came from.
          type: object
          required: [memory, disk, peer, origin]
          properties:
            memory: { type: integer }
            disk: { type: integer }
            peer: { type: integer }
            origin: { type: integer }
        replies:
          type: object
          required: [hit, miss, pending, revalidated, stale, pass]
          properties:
            hit: { type: integer }
            miss: { type: integer }
            pending: { type: integer }
            revalidated: { type: integer }
            stale: { type: integer }
            pass: { type: integer }
        failed: { type: integer, description: Requests that this node failed or broke off. }
        origin_bytes: { type: integer, description: Received from origins. }
    Zone:
      type: object
      required: [name, used, size, chunks, policy, failing, evictions, skipped_writes, damaged_chunks]
      properties:
        name: { type: string }
        used: { type: integer, description: In bytes. }
        size: { type: integer, description: In bytes. }
        chunks: { type: integer }
        policy: { enum: [s3-fifo, lru-sp, slru, lru] }
        failing: { type: boolean }
        evictions: { type: integer }
        skipped_writes: { type: integer }
        damaged_chunks: { type: integer }
    Origin:
      type: object
      required: [site, url, standing, eligible, response_ms, last_failure]
      properties:
        site: { type: string }
        url: { type: string }
        standing: { enum: [vetted, new, absent, suspended, disqualified] }
        eligible: { type: boolean, description: Whether it is `vetted` or `new`. }
        response_ms: { type: [number, "null"], description: The mean of the last ten. Null before the first. }
        last_failure: { type: [string, "null"], description: "Why it failed last, whether or not it has recovered." }
    Run:
      type: object
      required: [site, object, state, from, length, bytes, waiting, age_ms]
      properties:
        site: { type: string }
        object: { type: string, description: "An id, `z/x/y`, or up to 200 characters of a path without its query." }
        state: { enum: [waiting, looking_for_source, downloading] }
        from: { enum: [peers, origin] }
        length: { type: [integer, "null"], description: "The object's, once it is known." }
        bytes:
          description: The offset that the fetch has reached, and the one at which it ends. Null if only the metadata is wanted.
          type: [array, "null"]
          items: { type: integer }
        waiting: { type: integer, description: Requests that wait for the run. }
        age_ms: { type: integer }
    Holder:
      type: object
      required: [name, answered, length, total_chunks, chunks]
      properties:
        name: { type: string }
        answered: { type: boolean }
        length: { type: [integer, "null"], description: "The object's, if the member knows it." }
        total_chunks: { type: [integer, "null"] }
        chunks:
          description: The first and the last of each run of stored chunks, counted from 0. Of the newest variant only.
          type: array
          items: { type: array, items: { type: integer } }
    Message: { $ref: "public.openapi.yaml#/components/schemas/Message" }
    Invalid: { $ref: "public.openapi.yaml#/components/schemas/Invalid" }
    Exception: { $ref: "public.openapi.yaml#/components/schemas/Exception" }
