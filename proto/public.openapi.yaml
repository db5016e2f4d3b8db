openapi: 3.1.0
info:
  title: Ringside public API
  version: "1"
  description: |
    HTTP/1.1 on `http.listen`, and HTTP/1.1 or HTTP/2 on `http.tls_listen`, with no authentication. The host and path
    choose a site, and the site's kind decides which routes it has. With no matching site the answer is 404.

    A joystream site allows every origin (CORS), and answers OPTIONS on any path. An unknown path is 404 and another
    method 405, both with an `Invalid` body.
  license: { name: MIT, identifier: MIT }
servers:
  - url: http://127.0.0.1:3334
tags:
  - { name: joystream, description: "Sites of kind `joystream`: the public API of Argus." }
  - { name: http, description: "Sites of kind `http`, which docs/http.md describes." }
  - { name: tiles, description: "Sites of kind `tiles`, which docs/tiles.md describes. HEAD is answered as GET is." }
  - { name: family, description: Sites of every kind. }

paths:
  /api/v1/assets/{objectId}:
    parameters:
      - name: objectId
        in: path
        required: true
        description: All digits, below 2^64. A trailing slash is tolerated.
        schema: { type: string, pattern: "^[0-9]+$" }
        example: "7"
    get:
      operationId: getAsset
      tags: [joystream]
      summary: A data object's bytes
      description: >-
        A reply for a whole object that is not verified yet breaks off before its last bytes if the hash is wrong.
        Such replies have no ETag, ignore `If-Match` and `If-None-Match`, and answer `If-Range` with the whole object.
      parameters:
        - { $ref: "#/components/parameters/Range" }
        - { name: If-Range, in: header, schema: { type: string } }
        - { name: If-Match, in: header, schema: { type: string } }
        - { name: If-None-Match, in: header, schema: { type: string } }
      responses:
        "200": { $ref: "#/components/responses/Asset" }
        "206": { $ref: "#/components/responses/Asset" }
        "304": { description: "`If-None-Match` names the verified object." }
        "400": { $ref: "#/components/responses/Malformed" }
        "404":
          description: "`Data object does not exist`, or `Data object has not been uploaded yet`."
          content: { application/json: { schema: { $ref: "#/components/schemas/Message" } } }
        "412":
          description: "`If-Match` names something else."
          content: { application/json: { schema: { $ref: "#/components/schemas/Unsendable" } } }
        "416":
          description: The range begins past the end.
          headers:
            content-range: { required: true, schema: { type: string }, example: "bytes */1048576" }
          content: { application/json: { schema: { $ref: "#/components/schemas/Unsendable" } } }
        "421":
          description: "`Data object not served by this node`: it is in none of this node's buckets."
          content: { application/json: { schema: { $ref: "#/components/schemas/Message" } } }
        "502":
          description: No storage node has the right bytes, or the squid lists a malformed hash or size.
          content: { application/json: { schema: { $ref: "#/components/schemas/Exception" } } }
        "503": { $ref: "#/components/responses/Unavailable" }
        "504":
          description: The storage nodes did not answer in time.
          content: { application/json: { schema: { $ref: "#/components/schemas/Exception" } } }
    head:
      operationId: headAsset
      tags: [joystream]
      summary: A data object's size, and whether it is cached
      description: Starts no download, and ignores ranges and conditions.
      responses:
        "200":
          description: The object is served here.
          headers:
            content-length: { required: true, schema: { type: integer } }
            cache-control: { $ref: "#/components/headers/AssetCacheControl" }
            x-cache:
              description: "`hit` if it is verified on any node, `pending` if it is stored unverified or being fetched."
              required: true
              schema: { enum: [hit, miss, pending] }
            x-data-source: { $ref: "#/components/headers/DataSource" }
            cache-status: { $ref: "#/components/headers/CacheStatus" }
        "400": { description: As for GET. }
        "404": { description: As for GET. }
        "421": { description: As for GET. }
        "502": { description: The squid lists a malformed hash or size. }
        "503": { description: As for GET. }
    options:
      operationId: preflight
      tags: [joystream]
      summary: A CORS preflight
      responses:
        "204":
          description: Every requested header is allowed.
          headers:
            access-control-allow-origin: { required: true, schema: { const: "*" } }
            access-control-allow-methods: { required: true, schema: { type: string } }
            access-control-allow-headers: { schema: { type: string } }

  /api/v1/status:
    get:
      operationId: status
      tags: [joystream]
      summary: This node's state
      responses:
        "200":
          description: What a squid or chain that is down would have told is zero or empty.
          content:
            application/json:
              schema:
                type: object
                required:
                  [id, version, objectsInCache, downloadsInProgress, storageLimit, storageUsed, uptime, nodeEnv, queryNodeStatus]
                properties:
                  id: { type: string, description: The site's `status_id`. }
                  version: { type: string }
                  workerId: { type: integer, description: Left out if none is set. }
                  objectsInCache: { type: integer }
                  downloadsInProgress: { type: integer }
                  storageLimit: { type: integer, description: Bytes. }
                  storageUsed: { type: integer, description: Bytes. }
                  uptime: { type: integer, description: Seconds. }
                  nodeEnv: { type: string }
                  queryNodeStatus:
                    type: object
                    required: [url, packageVersion, blocksProcessed, chainHead]
                    properties:
                      url: { type: string, description: The squid's URL. }
                      packageVersion: { type: string }
                      blocksProcessed: { type: integer }
                      chainHead: { type: integer }
        "400": { $ref: "#/components/responses/Malformed" }

  /api/v1/buckets:
    get:
      operationId: buckets
      tags: [joystream]
      summary: What this node distributes
      responses:
        "200":
          description: The list if one is set, else the worker if one is set, else an empty list.
          content:
            application/json:
              schema:
                oneOf:
                  - type: object
                    required: [bucketIds]
                    properties:
                      bucketIds: { type: array, items: { type: string }, examples: [["0:1"]] }
                  - type: object
                    required: [allByWorkerId]
                    properties:
                      allByWorkerId: { type: integer }
        "400": { $ref: "#/components/responses/Malformed" }

  /api/v1/family:
    get:
      operationId: family
      tags: [family]
      summary: The region and its live members, for a frontend that chooses one
      description: |
        Served on a joystream site, and on any other if the config has a `[family]` section.

        Each field comes from `[family]` if that sets it, or else from the squid: the family is that of this node's first
        bucket, and a member's details are those that the operator of its buckets has published. If a bucket has several
        active operators, the member's `worker_id` must say which it is. The squid's answer is kept for `lookup_ttl`, and
        for as long as the squid is down.
      responses:
        "200":
          description: The family.
          content: { application/json: { schema: { $ref: "#/components/schemas/Family" } } }
        "400": { $ref: "#/components/responses/Malformed" }
        "503": { $ref: "#/components/responses/Unavailable" }

  /tiles/{layer}/{z}/{x}/{y}.{extension}:
    parameters:
      - { $ref: "#/components/parameters/Layer" }
      - { $ref: "#/components/parameters/Level" }
      - { $ref: "#/components/parameters/Column" }
      - { name: "y", in: path, required: true, schema: { type: integer, minimum: 0 }, example: 0 }
      - { $ref: "#/components/parameters/Extension" }
    get:
      operationId: getTile
      tags: [tiles]
      summary: A tile, with rows counted from the north
      responses:
        "200": { $ref: "#/components/responses/Tile" }
        "204": { description: The tile server says that the tile is empty. }
        "304": { description: "`If-None-Match` names the tile." }
        "404": { $ref: "#/components/responses/NoTile" }
        "502": { $ref: "#/components/responses/SourceFailed" }
        default: { $ref: "#/components/responses/Other" }

  /tms/1.0.0/{layer}/{z}/{x}/{y}.{extension}:
    parameters:
      - { $ref: "#/components/parameters/Layer" }
      - { $ref: "#/components/parameters/Level" }
      - { $ref: "#/components/parameters/Column" }
      - { name: "y", in: path, required: true, schema: { type: integer, minimum: 0 }, example: 1 }
      - { $ref: "#/components/parameters/Extension" }
    get:
      operationId: getTmsTile
      tags: [tiles]
      summary: The same tile, with rows counted from the south
      responses:
        "200": { $ref: "#/components/responses/Tile" }
        "204": { description: The tile server says that the tile is empty. }
        "304": { description: "`If-None-Match` names the tile." }
        "404": { $ref: "#/components/responses/NoTile" }
        "502": { $ref: "#/components/responses/SourceFailed" }
        default: { $ref: "#/components/responses/Other" }

  /tiles/{layer}/:
    parameters:
      - { $ref: "#/components/parameters/Layer" }
    get:
      operationId: preview
      tags: [tiles]
      summary: A map of the layer that needs no internet
      description: The trailing slash may be left out.
      responses:
        "200":
          description: The page.
          content: { text/html: { schema: { type: string } } }

  /tiles/{layer}/tile.json:
    parameters:
      - { $ref: "#/components/parameters/Layer" }
    get:
      operationId: tileJson
      tags: [tiles]
      summary: The layer's TileJSON
      description: Also at `/tiles/{layer}.json`.
      responses:
        "200":
          description: The document.
          content: { application/json: { schema: { $ref: "#/components/schemas/TileJson" } } }

  /tms/:
    get:
      operationId: tmsServices
      tags: [tiles]
      summary: The TMS root document
      responses:
        "200": { $ref: "#/components/responses/Xml" }

  /tms/1.0.0/:
    get:
      operationId: tmsTileMaps
      tags: [tiles]
      summary: The TMS list of layers
      responses:
        "200": { $ref: "#/components/responses/Xml" }

  /tms/1.0.0/{layer}:
    parameters:
      - { $ref: "#/components/parameters/Layer" }
    get:
      operationId: tmsTileMap
      tags: [tiles]
      summary: A layer's TMS document
      responses:
        "200": { $ref: "#/components/responses/Xml" }

  /wmts/1.0.0/WMTSCapabilities.xml:
    get:
      operationId: wmtsCapabilities
      tags: [tiles]
      summary: WMTS capabilities, for every layer at this host and prefix
      responses:
        "200": { $ref: "#/components/responses/Xml" }

  /wmts:
    get:
      operationId: wmts
      tags: [tiles]
      summary: WMTS 1.0.0 in key-value form
      description: Names may be in any case. GetTile needs all the parameters below, and ignores others.
      parameters:
        - { name: request, in: query, schema: { enum: [GetCapabilities, GetTile], default: GetCapabilities }, example: GetTile }
        - { name: layer, in: query, schema: { type: string }, example: world }
        - { name: tilematrix, in: query, schema: { type: integer }, example: 1 }
        - { name: tilerow, in: query, schema: { type: integer }, example: 0 }
        - { name: tilecol, in: query, schema: { type: integer }, example: 0 }
      responses:
        "200":
          description: The capabilities, or the tile as `getTile` sends it.
          content: { application/xml: {}, image/png: {}, image/jpeg: {}, image/webp: {}, application/vnd.mapbox-vector-tile: {} }
        "400": { description: "`MissingParameterValue` or `InvalidParameterValue`.", content: { application/xml: {} } }
        "404": { description: "`TileOutOfRange`, or the tile server has no such tile.", content: { "*/*": {} } }
        "501": { description: "`OperationNotSupported`.", content: { application/xml: {} } }
        "502": { $ref: "#/components/responses/SourceFailed" }
        default: { $ref: "#/components/responses/Other" }

  /{path}:
    parameters:
      - name: path
        in: path
        required: true
        description: Any path, slashes included, with any query.
        schema: { type: string }
        example: clip.mp4
    get:
      operationId: getObject
      tags: [http]
      summary: The origin's object, through the cache
      description: Methods other than GET and HEAD are passed to the origin.
      parameters:
        - { $ref: "#/components/parameters/Range" }
      responses:
        "200": { $ref: "#/components/responses/Object" }
        "206": { $ref: "#/components/responses/Object" }
        default: { $ref: "#/components/responses/Other" }
    head:
      operationId: headObject
      tags: [http]
      summary: The head of that reply
      responses:
        "200": { $ref: "#/components/responses/Object" }
        default: { $ref: "#/components/responses/Other" }

components:
  parameters:
    Range:
      name: Range
      in: header
      description: Ranges that touch or overlap are merged.
      schema: { type: string, examples: [bytes=0-8192] }
    Layer: { name: layer, in: path, required: true, description: The site's name., schema: { type: string }, example: world }
    Level: { name: z, in: path, required: true, schema: { type: integer, minimum: 0, maximum: 30 }, example: 1 }
    Column: { name: x, in: path, required: true, schema: { type: integer, minimum: 0 }, example: 0 }
    Extension:
      name: extension
      in: path
      required: true
      description: That of the layer's format.
      schema: { enum: [png, jpg, jpeg, webp, pbf, mvt] }
      example: png

  headers:
    Cache:
      description: "For the first chunk: `hit` if some node had it, `miss` if this request began its fetch, `pending` if it joined one."
      required: true
      schema: { enum: [hit, miss, pending] }
    DataSource:
      description: "`local` if this node keeps the first chunk, `external` if it only relays it."
      required: true
      schema: { enum: [local, external] }
    CacheStatus:
      description: RFC 9211. Tells memory, disk, peer and origin apart.
      required: true
      schema: { type: string }
    AssetCacheControl:
      description: A `max-age` of 180 until the object's hash is verified, then of a year.
      required: true
      schema: { type: string }

  responses:
    Asset:
      description: >-
        The object, or with 206 the range. The type is sniffed from the first bytes, and HTML is served as `text/plain`.
      headers:
        content-length: { required: true, schema: { type: integer } }
        content-range: { description: With 206., schema: { type: string } }
        accept-ranges: { required: true, schema: { const: bytes } }
        cache-control: { $ref: "#/components/headers/AssetCacheControl" }
        etag: { description: "The quoted `ipfsHash`, once it is verified.", schema: { type: string } }
        x-cache: { $ref: "#/components/headers/Cache" }
        x-data-source: { $ref: "#/components/headers/DataSource" }
        cache-status: { $ref: "#/components/headers/CacheStatus" }
        content-disposition: { required: true, schema: { const: inline } }
        x-content-type-options: { required: true, schema: { const: nosniff } }
        content-security-policy: { description: "On all but raster images, audio and video.", schema: { const: sandbox } }
        access-control-allow-origin: { required: true, schema: { const: "*" } }
        access-control-expose-headers: { required: true, schema: { type: string } }
        timing-allow-origin: { required: true, schema: { const: "*" } }
      content: { "*/*": {} }
    Object:
      description: The object, or with 206 the range, with the origin's headers.
      headers:
        x-cache: { $ref: "#/components/headers/Cache" }
        x-data-source: { $ref: "#/components/headers/DataSource" }
        cache-status: { $ref: "#/components/headers/CacheStatus" }
      content: { "*/*": {} }
    Tile:
      description: The tile. A vector tile that came gzipped is sent so to a client that accepts gzip.
      headers:
        etag: { description: Made from the tile's bytes., required: true, schema: { type: string } }
        cache-control: { description: By default a `max-age` of at most an hour., required: true, schema: { type: string } }
        x-cache: { $ref: "#/components/headers/Cache" }
        x-data-source: { $ref: "#/components/headers/DataSource" }
        cache-status: { $ref: "#/components/headers/CacheStatus" }
      content: { image/png: {}, image/jpeg: {}, image/webp: {}, application/vnd.mapbox-vector-tile: {} }
    NoTile:
      description: The tile is outside the layer, above `max_level` or of another format; or the tile server has none.
      content: { "*/*": {} }
    SourceFailed:
      description: The source sent no tile. The text holds its message.
      content: { text/plain: { schema: { type: string } } }
    Xml:
      description: The document. Its links use the request's `Host`.
      content: { application/xml: { schema: { type: string } } }
    Other:
      description: The origin's status; 304, 412 or 416 from the cache; or 502, 503 or 504 with the cause as text.
      content: { "*/*": {} }
    Malformed:
      description: The id is not all digits, or there is a query parameter.
      content: { application/json: { schema: { $ref: "#/components/schemas/Invalid" } } }
    Unavailable:
      description: The squid is needed and is down or answers with `errors`; or this node is at one of its limits.
      headers:
        retry-after: { schema: { type: integer } }
      content: { application/json: { schema: { $ref: "#/components/schemas/Exception" } } }

  schemas:
    Family:
      type: object
      required: [id, region, description, areas, latencyTestTargets, members]
      properties:
        id: { type: [string, "null"], description: The family's id on the chain. }
        region: { type: [string, "null"] }
        description: { type: [string, "null"] }
        areas:
          type: array
          items:
            oneOf:
              - type: object
                required: [continentCode]
                properties:
                  continentCode: { enum: [AF, AN, AS, EU, NA, OC, SA] }
              - type: object
                required: [countryCode]
                properties:
                  countryCode: { type: string, description: ISO 3166-1 alpha-2. }
              - type: object
                required: [subdivisionCode]
                properties:
                  subdivisionCode: { type: string, description: ISO 3166-2. }
        latencyTestTargets: { type: array, items: { type: string }, description: Hosts or IP addresses. }
        members:
          description: The members that serve the site and are neither down nor leaving, this node included. Sorted by name.
          type: array
          items:
            type: object
            required: [name, endpoint, location, extra]
            properties:
              name: { type: string }
              endpoint: { type: [string, "null"], description: "An http or https URL, which may end in a slash." }
              location:
                type: object
                required: [countryCode, city, coordinates]
                properties:
                  countryCode: { type: [string, "null"] }
                  city: { type: [string, "null"] }
                  coordinates:
                    type: [object, "null"]
                    required: [latitude, longitude]
                    properties:
                      latitude: { type: number }
                      longitude: { type: number }
              extra: { type: [string, "null"], description: Any text that the operator chose. }
    Bounds: { type: array, items: { type: number }, description: "West, south, east and north." }
    Grid:
      description: Each level halves the one before, from the north-west corner.
      type: object
      required: [projection, extent, coverage, tile_width, tile_height, max_level, metatile]
      properties:
        projection: { enum: [web-mercator, geographic, other], description: "Level 0 is one tile, or two if `geographic`." }
        extent: { $ref: "#/components/schemas/Bounds", description: What the rows and columns span. }
        coverage: { $ref: "#/components/schemas/Bounds", description: Only the tiles that touch it exist. }
        tile_width: { type: integer }
        tile_height: { type: integer }
        max_level: { type: integer }
        metatile: { type: integer, description: "The side of a block, in tiles." }
    TileJson:
      type: object
      required: [tilejson, name, scheme, format, tiles, minzoom, maxzoom, tileSize]
      properties:
        tilejson: { enum: ["3.0.0", "2.2.0"], description: The older for vector tiles. }
        name: { type: string }
        scheme: { const: xyz }
        format: { enum: [png, jpg, webp, pbf] }
        tiles: { type: array, items: { type: string } }
        minzoom: { const: 0 }
        maxzoom: { type: integer }
        tileSize: { type: integer, description: A tile's width. }
        bounds: { $ref: "#/components/schemas/Bounds", description: "In degrees, for the built-in grids." }
        attribution: { type: string }
        crs: { type: string, description: Outside Web Mercator. }
        grid: { $ref: "#/components/schemas/Grid", description: Outside Web Mercator. }
    Message:
      type: object
      required: [message]
      properties:
        message: { type: string }
    Invalid:
      type: object
      required: [type, message, errors]
      properties:
        type: { const: request_validation }
        message: { type: string }
        errors:
          type: array
          items:
            type: object
            required: [path, message]
            properties:
              path: { type: string, description: "The part of the request that is at fault; empty if it is no one part." }
              message: { type: string }
              errorCode: { type: string }
    Unsendable:
      type: object
      required: [type, message]
      properties:
        type: { const: sendstream_error }
        message: { type: string }
    Exception:
      type: object
      required: [type, message]
      properties:
        type: { const: exception }
        message: { type: string }
